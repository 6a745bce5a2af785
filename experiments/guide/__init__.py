"""The example of the README and the guide."""
