"""The kinds of model: each says how it becomes matrices, where to start and how to report."""
