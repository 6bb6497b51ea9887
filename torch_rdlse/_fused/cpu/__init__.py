"""The CPU engine. Importing it loads Numba."""
