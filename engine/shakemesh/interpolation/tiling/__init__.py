"""Cutting a target into tiles for the kernels, and a large mesh into blocks for the disk."""
