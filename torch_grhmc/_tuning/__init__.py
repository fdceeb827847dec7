"""Starting points and warm-up."""
