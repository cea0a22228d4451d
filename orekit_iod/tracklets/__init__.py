"""Observations made ready for orbit work: cleaning, smoothing, attributables, normal points and their errors."""
