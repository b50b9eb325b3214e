"""The numba core: arrays in, arrays out, no I/O. Kernels are serial and release the GIL."""
