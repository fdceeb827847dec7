"""Sampling from the gradients of mini-batches. It traces nothing, and so stands beside the rest."""
