"""Which columns of a table play which part, and their numbers."""
