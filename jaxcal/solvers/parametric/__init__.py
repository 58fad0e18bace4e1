"""The parts of `jaxcal.fitting`: the cost of a user's models, its curvature, and a fit as a result."""
