"""Local functions, from problems on the patches around coarse nodes. This is GMsFEM."""
