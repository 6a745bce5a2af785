"""One filter, smoother, gradient and information for any linear Gaussian model."""
