"""Simulated systems and sweeps over them."""
