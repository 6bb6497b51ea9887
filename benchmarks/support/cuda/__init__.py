"""Runs the GPU's kernels with no GPU: the PTX that Triton makes for sm_80, translated to C.

Unlike Triton's interpreter, this runs what a device is given, with inline PTX, shared memory,
shuffles and barriers. It says nothing of speed, of ``ptxas``, or of races between blocks.
"""
