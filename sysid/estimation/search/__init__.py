"""Starting points, and the search that picks among them."""
