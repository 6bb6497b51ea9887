"""The learned refiner's gathers as Triton kernels. The folder above defines them."""
