"""Fields in text tables."""
