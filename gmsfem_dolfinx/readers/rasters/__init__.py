"""Pictures and the rasters of GIS programs."""
