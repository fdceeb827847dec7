"""Step 4: the draws, from the exact sampler or from mini-batches."""
