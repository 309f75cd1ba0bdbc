"""Accelerograms in text: one module for each family of formats."""
