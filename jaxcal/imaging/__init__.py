"""Images of visibilities and of skies."""
