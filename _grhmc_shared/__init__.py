"""Private: what the adapters share. Tables in and out, predictions, and the command line."""
