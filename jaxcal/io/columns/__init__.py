"""Write visibilities to Measurement Sets."""
