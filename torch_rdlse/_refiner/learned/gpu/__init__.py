"""The learned refiner's Triton kernels. The folder above defines them."""
