"""What Hugging Face's `Trainer` and Lightning do around an optimiser, read from the trainer."""
