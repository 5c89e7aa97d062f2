"""Case files, from text to a finished folder."""
