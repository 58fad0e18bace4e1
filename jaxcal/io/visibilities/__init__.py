"""Read Measurement Sets and UVFITS files."""
