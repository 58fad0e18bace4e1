"""The default solver: points and Gaussians, fitted together with a chain of gain terms that the data choose."""
