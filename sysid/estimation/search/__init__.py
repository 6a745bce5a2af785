"""Choosing among the optima that the starts lead to."""
