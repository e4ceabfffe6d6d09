"""The formats of stored files."""
