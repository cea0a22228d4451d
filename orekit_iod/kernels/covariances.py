"""A covariance carried through many steps of a linear system."""

import numpy as np

from orekit_iod.kernels.jit import brief_kernel, helper
from orekit_iod.kernels.signatures import Floats2D, Floats3D
from orekit_iod.kernels.vectors import Array


@helper
def _add_product_with_transpose(a: Array, b: Array, out: Array) -> None:
    """Add the transpose of `a @ b` to `out`. Most entries of a transition matrix `a` are zero, and are skipped."""
    for i in range(len(a)):
        for k in range(len(b)):
            if a[i, k] != 0.0:
                for j in range(len(out)):
                    out[j, i] += a[i, k] * b[k, j]


@brief_kernel
def stepped_covariances(first: Floats2D, transitions: Floats3D, noises: Floats3D) -> Array:
    """The covariance after each step, which applies a transition matrix and then adds a noise."""
    covariances = noises.copy()
    covariance = first
    for step in range(len(transitions)):
        half = np.zeros_like(first)
        _add_product_with_transpose(transitions[step], covariance, half)
        covariance = covariances[step]
        _add_product_with_transpose(transitions[step], half, covariance)
    return covariances
