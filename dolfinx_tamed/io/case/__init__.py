"""Case files: from bytes to a table, to checked values, to a study."""
