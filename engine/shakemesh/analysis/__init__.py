"""Judging and summarising maps."""
