"""What every layer shares: errors, array checks and safe writing."""
