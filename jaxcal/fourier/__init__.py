"""Pixels under Fourier screens: the paper's measurement equation."""
