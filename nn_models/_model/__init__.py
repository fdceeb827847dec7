"""Step 3: the network, a likelihood and a prior as one density, and its predictions."""
