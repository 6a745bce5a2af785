"""The kinds of model: each says what its parameters are, where to start and how to report."""
