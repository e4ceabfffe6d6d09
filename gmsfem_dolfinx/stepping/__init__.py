"""Time grids, the schemes that step a model through them, and their error in time."""
