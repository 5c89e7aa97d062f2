"""What a picture needs of a field file, taken from its chunks in a child process."""
