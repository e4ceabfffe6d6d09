"""The error against the fine solution, and the global functions that measure and remove it."""
