"""The last step of the augmented filters of `kalman`: least squares for the columns of their means, in each lane."""

import math
from typing import NamedTuple

import numpy as np

from orekit_iod.kernels.jit import brief_kernel, helper, inline, kernel
from orekit_iod.kernels.kalman import DATA, FIRST_ELEMENTS, FIRST_SRP, Filtered, System, run_filters
from orekit_iod.kernels.lanes import WIDTH, Lanes, greater, put_row, row, spread, sqrt
from orekit_iod.kernels.matrices import add, at, copy_rows, multiply, put
from orekit_iod.kernels.signatures import Floats1D, Floats2D, Floats3D, Floats5D
from orekit_iod.kernels.vectors import Array

_AMR = FIRST_SRP - FIRST_ELEMENTS


class Solved(NamedTuple):
    """The solution for the c columns after the data's. It is NaN in a lane that has failed numerically."""

    values: Array  # (c, WIDTH)
    roots: Array  # (c, c, WIDTH), of their covariance
    costs: Array  # (WIDTH,): the χ² of the measurements and the priors
    log_evidence: Array  # (WIDTH,), without the terms that all fits to these measurements share (equations.md, eq. 37)


@inline
def _misfit(filtered: Filtered, m: int, values: Array) -> Lanes:
    misfit = at(filtered.innovations, m, DATA)
    for j in range(len(values)):
        misfit += at(filtered.innovations, m, FIRST_ELEMENTS + j) * row(values, j)
    return misfit


@helper
def _add_measurement(filtered: Filtered, m: int, values: Array, spreads: Array, slopes: Array, normal: Array) -> None:
    """Add a measurement to the lower triangle of the normal matrix, whose last row is for the residual."""
    scale = 1.0 / sqrt(row(filtered.variances, m))
    for i in range(len(values)):
        slope = spread(0.0)
        for k in range(len(values)):
            slope += at(filtered.innovations, m, FIRST_ELEMENTS + k) * at(spreads, k, i)
        put_row(slopes, i, slope * scale)
    put_row(slopes, len(values), _misfit(filtered, m, values) * scale)
    for i in range(len(normal)):
        for j in range(i + 1):
            add(normal, i, j, row(slopes, i) * row(slopes, j))


@helper
def _factorise(normal: Array, pivots: Array, inverse: Array) -> None:
    """Cholesky's factor in place, which leaves the last row solved forwards; and the transpose of its inverse."""
    for j in range(len(pivots)):
        for i in range(j, len(normal)):
            rest = at(normal, i, j)
            for k in range(j):
                rest -= at(normal, i, k) * at(normal, j, k)
            if i == j:
                put_row(pivots, j, sqrt(rest))
            put(normal, i, j, rest / row(pivots, j))
        for i in range(j + 1):
            rest = spread(1.0 if i == j else 0.0)
            for k in range(i, j):
                rest -= at(normal, j, k) * at(inverse, i, k)
            put(inverse, i, j, rest / row(pivots, j))


@inline
def _dot(matrix: Array, i: int, vector: Array) -> Lanes:
    """Row i of a matrix times a vector."""
    value = spread(0.0)
    for k in range(matrix.shape[1]):
        value += at(matrix, i, k) * row(vector, k)
    return value


@inline
def _log_product(table: Array, column: int) -> float:
    """It is NaN if a factor is negative."""
    value = 0.0
    for m in range(len(table)):
        value += math.log(table[m, column])
    return value


@brief_kernel
def solve_columns(filtered: Filtered, means: Floats1D, spreads: Floats3D, least_amr: float) -> Solved:
    """The best values of the columns, under priors with these `means` and covariance roots `spreads` (c, c, WIDTH).

    An AMR under `least_amr` is raised to it at the least cost. Its covariance is unchanged.
    """
    size = len(means)
    solved = Solved(np.empty((size, WIDTH)), np.empty((size, size, WIDTH)), np.empty(WIDTH), np.empty(WIDTH))
    values, roots, costs, log_evidence = solved
    pivots = np.empty((size, WIDTH))  # their product is the volume of the prior over that of the posterior
    # The unknowns are in sigmas of their priors, from those priors' means.
    normal = np.zeros((size + 1, size + 1, WIDTH))
    for i in range(size):
        put_row(values, i, spread(means[i]))
        put(normal, i, i, spread(1.0))
    slopes = np.empty((size + 1, WIDTH))
    for m in range(len(filtered.variances)):
        _add_measurement(filtered, m, values, spreads, slopes, normal)
    inverse = np.zeros((size, size, WIDTH))
    _factorise(normal, pivots, inverse)
    multiply(spreads, inverse, roots, size)

    gradients = normal[size]
    lack = greater(0.0, least_amr - means[_AMR] + _dot(roots, _AMR, gradients))
    stretch = lack / greater(1e-300, _dot(roots, _AMR, roots[_AMR]))
    for i in range(size):
        put_row(gradients, i, row(gradients, i) - stretch * at(roots, _AMR, i))
    cost = spread(0.0)
    for i in range(size):
        put_row(values, i, means[i] - _dot(roots, i, gradients))
        sigmas = _dot(inverse, i, gradients)
        cost += sigmas * sigmas
    for m in range(len(filtered.variances)):
        misfit = _misfit(filtered, m, values)
        cost += misfit * misfit / row(filtered.variances, m)
    put_row(costs, 0, cost)
    for k in range(WIDTH):
        log_evidence[k] = -costs[k] / 2 - _log_product(pivots, k) - _log_product(filtered.variances, k) / 2
    return solved


@kernel
def scan_models(
    system: System, models: Floats5D, means: Floats1D, spreads: Floats3D, sideways: Floats2D, least_amr: float
) -> Array:
    """The log evidence (b, WIDTH) under b banks of `models`, each of which is a `drift`, a `noise` and a `steady`.

    `sideways` has each bank's prior sigmas of the mean SRP across the Sun line. Each bank is written in turn into
    `system` and `spreads`.
    """
    log_evidence = np.empty_like(sideways)
    for bank in range(len(models)):
        for column in range(_AMR + 1, _AMR + 3):
            put(spreads, column, column, row(sideways, bank))
        copy_rows(models[bank, 0], system.drift)
        copy_rows(models[bank, 1], system.noise)
        copy_rows(models[bank, 2], system.steady)
        filtered = run_filters(system, False)
        put_row(log_evidence, bank, row(solve_columns(filtered, means, spreads, least_amr).log_evidence, 0))
    return log_evidence
