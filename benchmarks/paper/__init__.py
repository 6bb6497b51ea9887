"""The experiments of the paper, in its own scheme and with its own parameters."""
