"""Many media on one basis: its growth, the small model of a sample, ensembles and fits."""
