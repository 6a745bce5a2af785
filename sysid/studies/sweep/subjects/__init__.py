"""What is swept: the paper's random systems, the user's own log, or the user's own model."""
