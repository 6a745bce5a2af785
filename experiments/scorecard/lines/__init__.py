"""Importing this registers every line. They use only the public names of `sysid`."""

from experiments.scorecard.lines import fitting, measured, physics, sampling, selection, tools, uses

__all__ = ["fitting", "measured", "physics", "sampling", "selection", "tools", "uses"]
