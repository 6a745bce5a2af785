"""`identify`, `validate`, and the `Fit` with its file."""
