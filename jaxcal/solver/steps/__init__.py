"""Gauss-Newton steps."""
