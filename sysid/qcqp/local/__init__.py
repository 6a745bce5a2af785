"""Local search from many starts. None of this is in the paper."""
