"""Station values as agencies publish them: one module a format, with `detect` and `read`."""
