"""Multiscale simulation of transient diffusion in high-contrast media."""
