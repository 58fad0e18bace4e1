"""The residual of a state, its weights, and the derivatives of the misfit."""
