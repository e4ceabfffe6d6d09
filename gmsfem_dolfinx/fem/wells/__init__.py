"""Wells and probes as rows over the nodes, and the indices of wells with a radius."""
