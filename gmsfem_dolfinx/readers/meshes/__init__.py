"""Gmsh and XDMF meshes."""
