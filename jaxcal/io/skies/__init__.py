"""Read and write sky models and beam images."""
