"""Local refinement: least squares over the states, then maximum likelihood."""
