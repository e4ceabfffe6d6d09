"""Element matrices, and how they depend on a problem's parameters."""
