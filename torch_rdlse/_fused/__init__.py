"""The fused backend: stages written once, and compiled for CPUs (Numba) and GPUs (Triton)."""
