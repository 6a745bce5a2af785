"""One descent, one multistart and one profile, for any plant."""
