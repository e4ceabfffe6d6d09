"""The problem in coarse terms: C and B, loads, probes and fluxes."""
