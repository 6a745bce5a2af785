"""From a log to a fit: scale, relax, refine, and say how far to trust the result."""
