"""Simulated surveys, and the truth behind them."""
