"""The rounds of (57): the lift, the structured solver, and when to stop."""
