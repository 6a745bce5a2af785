"""How far a fit can be trusted: errors, identifiability and validation."""
