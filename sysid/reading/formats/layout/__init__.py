"""Which rows of a text file or sheet are names, settings and samples."""
