"""The equation as the user states it."""
