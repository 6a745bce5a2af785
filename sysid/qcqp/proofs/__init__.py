"""What makes a claim true whatever a solver says: a bound, or a curve with no end."""
