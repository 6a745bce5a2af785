"""Covariances, intervals and bands. Nothing here looks for another model."""
