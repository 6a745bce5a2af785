"""Reading a text table while it is being written, with no look at the rows to come."""
