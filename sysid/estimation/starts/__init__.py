"""Where the refinement starts from."""
