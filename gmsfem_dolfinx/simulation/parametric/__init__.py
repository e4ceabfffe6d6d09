"""Many media on one basis: its growth, the small system of a sample, ensembles and fits."""
