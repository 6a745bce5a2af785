"""The likelihood of a plant that is given by equations."""
