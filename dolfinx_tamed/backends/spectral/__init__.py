"""The spectral assembly: K is the exact Laplacian of a box's sines and cosines."""
