"""Accelerograms: one module a format, with `detect` and `read`, and their assembly."""
