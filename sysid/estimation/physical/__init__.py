"""Estimating the parameters of equations, with no guess."""
