"""Tests of the residuals, the samples and the identifiability. They only measure."""
