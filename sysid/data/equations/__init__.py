"""A plant written as text: its syntax, what it says alone, and what it says of one log."""
