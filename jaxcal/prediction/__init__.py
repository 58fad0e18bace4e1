"""Visibilities from a stored sky and stored gains."""
