"""The learned refiner's inference as Numba kernels, for float32. The folder above defines them."""
