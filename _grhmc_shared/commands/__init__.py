"""What the commands share: their flags, their messages and the files that they write."""
