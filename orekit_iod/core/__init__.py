"""Frozen values, time, errors and other things that every layer shares."""
