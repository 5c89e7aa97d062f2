"""An accelerator for many paths on a small mesh."""
