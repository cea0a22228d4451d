"""Numba code on plain arrays, in SI units and radians."""
