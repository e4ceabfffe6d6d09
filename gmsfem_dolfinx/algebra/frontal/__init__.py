"""A Cholesky factor for many right-hand sides at once."""
