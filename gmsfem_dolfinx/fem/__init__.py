"""The default discretization: first-order finite elements, assembled by DOLFINx."""
