"""Records a module as a graph of torch operations."""
