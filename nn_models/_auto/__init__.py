"""Builds the model for a table: `fit("auto", x, y)`."""
