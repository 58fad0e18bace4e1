"""Priors on the sky: the penalty r and its proximal operator within a box."""

from jaxcal.priors.custom import Custom
from jaxcal.priors.protocol import Prior
from jaxcal.priors.sparsity import L1, Sara

__all__ = ["L1", "Custom", "Prior", "Sara"]
