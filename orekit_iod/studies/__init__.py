"""Simulated surveys, and the study that compares the methods on them."""
