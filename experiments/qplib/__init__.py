"""The paper's Sections 3.1 and 3.2, and `solve` beside its peers."""
