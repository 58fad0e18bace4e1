"""The solvers. Each turns a `Problem` into a `Solution`."""
