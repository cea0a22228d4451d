"""Pairs of tracklets to first orbits: the gates and the search methods."""
