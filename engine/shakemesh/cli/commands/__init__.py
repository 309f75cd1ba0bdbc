"""The commands, which are thin. Small ones on one subject share a module."""
