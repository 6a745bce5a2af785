"""From a scaled problem to an estimate: start, refine, choose."""
