"""The choice of model structure: candidates, the moves between them, and one comparison."""
