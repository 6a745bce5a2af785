"""Measurements of how far a fit can be trusted. Nothing here looks for another model."""
