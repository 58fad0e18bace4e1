"""Images of the residual, and the changes of the sky that they call for."""
