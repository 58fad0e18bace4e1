"""Which gain terms are on, their priors, and their gauge."""
