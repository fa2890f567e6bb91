"""Tile operations on vector instructions."""
