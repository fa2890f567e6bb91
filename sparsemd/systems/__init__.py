"""A model joined to a solver, and seen from above as a variable x with a residual f(x)."""
