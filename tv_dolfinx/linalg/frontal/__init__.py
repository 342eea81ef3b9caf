"""The package's own sparse factorisation for large 2D problems, with its kernels."""
