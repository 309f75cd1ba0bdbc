"""Compiled code. It knows tiles, stations and columns, and nothing of measures."""
