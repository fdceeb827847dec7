"""From a table to numbers: its columns read by name, and then made into a model's inputs."""
