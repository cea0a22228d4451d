"""Telescope frames in FITS."""
