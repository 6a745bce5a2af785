"""One filter, smoother and gradient for any linear Gaussian model."""
