"""One module per output format, chosen by file name."""
