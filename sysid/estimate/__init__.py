"""One log-posterior, its optimisers and their starts."""
