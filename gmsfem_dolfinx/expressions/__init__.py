"""The arithmetic language of case files, and its separation into Σ g(t) h(x)."""
