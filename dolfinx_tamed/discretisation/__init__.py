"""A problem and a scheme on one mesh: the fields, their stages and their boundary values."""
