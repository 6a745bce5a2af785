"""Algorithms 1 and 2: sequential penalisation."""
