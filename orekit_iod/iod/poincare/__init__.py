"""Correlation by probability distributions in Poincaré element space (Fujimoto and Scheeres 2010)."""

from orekit_iod.iod.poincare.pairs import search_poincare

__all__ = ["search_poincare"]
