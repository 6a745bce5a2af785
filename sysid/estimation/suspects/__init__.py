"""Samples that may not be measurements of the plant: by their values, and against a model."""
