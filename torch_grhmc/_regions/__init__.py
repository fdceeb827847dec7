"""Turns a graph into regions: gates at its kinks and jumps, and smooth functions between them."""
