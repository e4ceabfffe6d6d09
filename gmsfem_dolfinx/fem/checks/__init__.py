"""What can be wrong with a mesh or a medium, and whether a basis still fits them."""
