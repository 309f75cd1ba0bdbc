"""Measures, observations, meshes and points: what every other layer speaks in."""
