"""Plots and the report. Nothing here computes an estimate."""
