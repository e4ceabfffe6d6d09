"""The fine space: element matrices, boundary data, loads and the reference system."""
