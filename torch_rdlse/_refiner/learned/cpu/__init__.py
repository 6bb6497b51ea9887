"""The learned refiner's inference as Numba kernels, for float32. The folder above defines them.

They see every grid as ``(N, planes, rows, width)``, in which an image has one row to a plane.
"""
