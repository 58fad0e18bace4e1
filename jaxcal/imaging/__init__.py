"""Images of residuals and of skies."""
