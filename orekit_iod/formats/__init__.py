"""Bytes to values and back, one module for each file format. No orbit work is done here."""
