"""Logs, models and the files that they come from."""
