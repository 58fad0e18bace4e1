"""The first sky and gains."""
