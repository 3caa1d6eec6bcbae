"""Server selection: which address a pool connects to, and what happens when it is away."""
