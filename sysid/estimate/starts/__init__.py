"""Ways to find points to start from. A kind of model says which it uses."""
