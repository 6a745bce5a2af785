"""A log as every solver sees it: runs end to end, in units of order 1."""
