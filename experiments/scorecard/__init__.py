"""A line of accuracy and time for each feature, beside a stored run of a release."""
