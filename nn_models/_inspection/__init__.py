"""Step 2: what can be learned of the user's network by running it on a few rows."""
