"""From what the user gave to a plan of the work."""
