"""Rows of numbers and texts, as the bytes of a CSV file, of grid.xml or of GeoJSON."""
