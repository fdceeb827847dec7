"""Driving the chains: options, the sampler, checkpoints and ranks."""
