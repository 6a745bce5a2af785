"""The convex relaxations of Section 3.1, and the bounds that they give."""
