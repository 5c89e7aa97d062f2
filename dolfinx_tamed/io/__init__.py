"""Case files, mesh files, results, checkpoints and plots."""
