"""Arrays, tables, images and field files, read in pieces and with no DOLFINx."""
