"""The mapping engine and its kernels."""
