"""All text, plots and HTML. Nothing here computes an estimate."""
