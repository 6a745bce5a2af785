"""From a file or an object in memory to a table of cells."""
