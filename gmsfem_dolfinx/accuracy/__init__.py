"""The error against the fine solution, and the one loop that grows a basis to lower it."""
