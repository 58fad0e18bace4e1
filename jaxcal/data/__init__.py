"""Immutable data: grids, observations, skies, gains and results."""
