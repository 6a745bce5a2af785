"""The sweeps of the manual."""
