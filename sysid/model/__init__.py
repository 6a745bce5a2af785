"""What the dynamics are, how they were sampled, the sensors, the controller and the parameters."""
