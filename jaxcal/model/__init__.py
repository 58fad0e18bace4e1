"""The measurement equation, with its skies and gain terms."""
