"""From a graph of ATen operations to a shared library."""
