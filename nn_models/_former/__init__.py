"""Modules in which the pickles of format 2 look for their classes. See `_formats`."""
