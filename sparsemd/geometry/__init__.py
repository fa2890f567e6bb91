"""Structures, cells, neighbours, spatial order and the box builder."""
