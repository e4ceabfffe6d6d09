"""Where things are in the mesh: nodes, facets, sides and points."""
