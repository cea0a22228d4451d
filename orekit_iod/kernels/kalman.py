"""A bank of Kalman filters and smoothers over an orbit's segments, with one model of the varying SRP in each lane.

The state is the correction to the elements, the varying part of the SRP with its derivatives, and any errors that last
a night. What has no useful prior (the initial orbit, the mean SRP, biases) is carried as further columns of the mean
and solved for afterwards, which is known as an augmented filter. So no variance is ever huge, and a lane with no
process noise is exactly weighted least squares.
"""

from typing import NamedTuple

import numpy as np

from orekit_iod.kernels.jit import helper, inline, kernel
from orekit_iod.kernels.lanes import WIDTH, Lanes, put_row, row, spread, total
from orekit_iod.kernels.layout import CHANGES, MEAN_SRP, ORDER, PROCESS_SIZE, STATE_SIZE
from orekit_iod.kernels.matrices import add, at, copy_rows, dot_rows, multiply, put, zeros
from orekit_iod.kernels.signatures import Floats1D, Floats2D, Floats3D, Floats4D, Ints1D
from orekit_iod.kernels.vectors import Array

# The state has the elements, then the varying SRP and each of its derivatives (three axes each), then the nights.
NIGHTS = STATE_SIZE + 3 * ORDER
# The columns of the mean: the data, then a unit of each first element, of each mean SRP, and of each bias.
DATA = 0
FIRST_ELEMENTS = 1
FIRST_SRP = FIRST_ELEMENTS + STATE_SIZE
FIRST_BIAS = FIRST_SRP + 3


class System(NamedTuple):
    """The linear problem of k segments and m whitened measurements. Segment j has `starts[j]:starts[j + 1]`."""

    transitions: Floats3D  # (k - 1, 6, CHANGES): the next segment's elements by this segment
    inputs: Floats3D  # (k - 1, 6, columns): what each column adds to them
    impulse_noise: Floats4D  # (k - 1, 6, 6, WIDTH): the covariance that thrust adds to them; empty if there is none
    same_night: Floats2D  # (k - 1, errors): 1 where an error of unit variance lasts into the next segment, else 0
    starts: Ints1D
    design: Floats2D  # (m, states)
    observed: Floats2D  # (m, columns)
    # For one axis of the SRP and its derivatives, matrices (ORDER, ORDER) of lanes:
    drift: Floats3D  # their transition over a segment
    noise: Floats3D  # the covariance that they gain meanwhile
    steady: Floats3D  # and their steady-state covariance
    axis_shares: Floats1D  # (3,): each axis's share of those covariances
    # What an earlier fit knows of the varying SRP and its derivatives, given the columns. Empty for the steady state.
    first_mean: Floats3D
    first_covariance: Floats3D


class Filtered(NamedTuple):
    innovations: Floats3D  # (m, columns, WIDTH)
    variances: Floats2D  # (m, WIDTH), of the innovations
    gains: Floats3D  # (m, states, WIDTH)
    # Before each segment's measurements, the first CHANGES rows of the mean and covariance; and all rows at both ends.
    means: Floats4D
    covariances: Floats4D
    end_means: Floats4D
    end_covariances: Floats4D


@inline
def _transpose(matrix: Array) -> None:
    for i in range(len(matrix)):
        for j in range(i):
            below = at(matrix, i, j)
            put(matrix, i, j, at(matrix, j, i))
            put(matrix, j, i, below)


@inline
def _srp_index(derivative: int, axis: int) -> int:
    return STATE_SIZE + 3 * derivative + axis


@helper
def _advance(system: System, segment: int, matrix: Array, out: Array) -> None:
    """`out` gets the transition matrix times `matrix`."""
    for j in range(matrix.shape[1]):
        for i in range(STATE_SIZE):
            value = spread(0.0)
            for k in range(CHANGES):
                value += at(matrix, k, j) * system.transitions[segment, i, k]
            put(out, i, j, value)
        for axis in range(3):
            for i in range(ORDER):
                value = spread(0.0)
                for k in range(ORDER):
                    value += at(system.drift, i, k) * at(matrix, _srp_index(k, axis), j)
                put(out, _srp_index(i, axis), j, value)
        for i in range(NIGHTS, len(matrix)):
            put(out, i, j, at(matrix, i, j) * system.same_night[segment, i - NIGHTS])


@helper
def _retreat(system: System, segment: int, matrix: Array, out: Array) -> None:
    """`out` gets the transposed transition matrix times `matrix`."""
    for j in range(matrix.shape[1]):
        for axis in range(3):
            for i in range(ORDER):
                value = spread(0.0)
                for k in range(ORDER):
                    value += at(system.drift, k, i) * at(matrix, _srp_index(k, axis), j)
                put(out, _srp_index(i, axis), j, value)
        for i in range(CHANGES):
            value = at(out, i, j) if i >= STATE_SIZE else spread(0.0)
            for k in range(STATE_SIZE):
                value += at(matrix, k, j) * system.transitions[segment, k, i]
            put(out, i, j, value)
        for i in range(NIGHTS, len(matrix)):
            put(out, i, j, at(matrix, i, j) * system.same_night[segment, i - NIGHTS])


@inline
def _add_to_each_axis(system: System, block: Array, covariance: Array) -> None:
    for axis in range(3):
        for i in range(ORDER):
            for j in range(ORDER):
                add(covariance, _srp_index(i, axis), _srp_index(j, axis), at(block, i, j) * system.axis_shares[axis])


@inline
def _design_times(design: Array, matrix: Array, j: int) -> Lanes:
    value = spread(0.0)
    for k in range(len(design)):
        value += at(matrix, k, j) * design[k]
    return value


@helper
def _measure(system: System, m: int, mean: Array, covariance: Array, filtered: Filtered) -> None:
    design = system.design[m]
    gains = filtered.gains
    variance = spread(1.0)
    for i in range(len(design)):
        put(gains, m, i, _design_times(design, covariance, i))
        variance += at(gains, m, i) * design[i]
    put_row(filtered.variances, m, variance)
    for i in range(len(design)):
        put(gains, m, i, at(gains, m, i) / variance)
        for j in range(i + 1):
            left = at(covariance, i, j) - at(gains, m, i) * at(gains, m, j) * variance
            put(covariance, i, j, left)
            put(covariance, j, i, left)
    for j in range(mean.shape[1]):
        innovation = system.observed[m, j] - _design_times(design, mean, j)
        put(filtered.innovations, m, j, innovation)
        for i in range(len(design)):
            add(mean, i, j, at(gains, m, i) * innovation)


@inline
def _place(block: Array, matrix: Array, top: int, left: int) -> None:
    for i in range(block.shape[0]):
        for j in range(block.shape[1]):
            put(matrix, top + i, left + j, at(block, i, j))


@kernel
def run_filters(system: System, remember: bool) -> Filtered:
    """The forward pass. Only smoothing needs it to `remember` the segments' means and covariances."""
    count, states = system.design.shape
    columns = system.observed.shape[1]
    segments = len(system.starts) - 1
    filtered = Filtered(
        np.empty((count, columns, WIDTH)),
        np.empty((count, WIDTH)),
        np.empty((count, states, WIDTH)),
        np.empty((segments * remember, CHANGES, columns, WIDTH)),
        np.empty((segments * remember, CHANGES, states, WIDTH)),
        np.empty((2 * remember, states, columns, WIDTH)),
        np.empty((2 * remember, states, states, WIDTH)),
    )
    mean = zeros(states, columns)
    next_mean = zeros(states, columns)
    covariance = zeros(states, states)
    half = zeros(states, states)
    for i in range(STATE_SIZE):
        put(mean, i, FIRST_ELEMENTS + i, spread(1.0))
    if not len(system.first_mean):
        _add_to_each_axis(system, system.steady, covariance)
    _place(system.first_mean, mean, STATE_SIZE, 0)
    _place(system.first_covariance, covariance, STATE_SIZE, STATE_SIZE)
    for i in range(NIGHTS, states):
        put(covariance, i, i, spread(1.0))
    for segment in range(segments):
        if remember:
            copy_rows(mean, filtered.means[segment])
            copy_rows(covariance, filtered.covariances[segment])
            for end in range(2):
                if segment == end * (segments - 1):
                    copy_rows(mean, filtered.end_means[end])
                    copy_rows(covariance, filtered.end_covariances[end])
        for m in range(system.starts[segment], system.starts[segment + 1]):
            _measure(system, m, mean, covariance, filtered)
        if segment + 1 < segments:
            _advance(system, segment, mean, next_mean)
            mean, next_mean = next_mean, mean
            for i in range(STATE_SIZE):
                for j in range(columns):
                    add(mean, i, j, spread(system.inputs[segment, i, j]))
            _advance(system, segment, covariance, half)
            _transpose(half)
            _advance(system, segment, half, covariance)
            _add_to_each_axis(system, system.noise, covariance)
            for i in range(STATE_SIZE if len(system.impulse_noise) else 0):
                for j in range(STATE_SIZE):
                    add(covariance, i, j, at(system.impulse_noise[segment], i, j))
            for i in range(NIGHTS, states):
                add(covariance, i, i, spread(1.0 - system.same_night[segment, i - NIGHTS]))
    return filtered


@helper
def _add_to_adjoints(
    system: System, m: int, filtered: Filtered, gradient: Array, information: Array, work: Array
) -> None:
    """Add a measurement to the backward pass's adjoints: the later data's `gradient` and `information`."""
    design = system.design[m]
    gains = filtered.gains
    weight = 1.0 / row(filtered.variances, m)
    for j in range(gradient.shape[1]):
        left = at(filtered.innovations, m, j) * weight
        for i in range(len(design)):
            left -= at(gains, m, i) * at(gradient, i, j)
        for i in range(len(design)):
            add(gradient, i, j, left * design[i])
    for i in range(len(design)):
        value = spread(0.0)
        for k in range(len(design)):
            value += at(information, i, k) * at(gains, m, k)
        put_row(work, i, value)
        weight += value * at(gains, m, i)
    for i in range(len(design)):
        for j in range(len(design)):
            add(information, i, j, (weight * design[j] - row(work, j)) * design[i] - row(work, i) * design[j])


class _Backward(NamedTuple):
    """The adjoints of the backward pass, the arguments of `run_smoothers`, and room for the products of a segment."""

    gradient: Floats3D
    information: Floats3D
    solution: Floats3D
    centre: Floats1D
    weights: Floats1D
    smoothed: Floats3D
    roots: Floats3D
    work: Floats3D


@helper
def _smooth_segment(mean: Array, covariance: Array, back: _Backward, change: Array, moments: Array) -> None:
    """Fill in the leading part of a segment's process state that `moments` is for, from its filtered rows."""
    size = len(moments)
    rows = min(size, NIGHTS)
    roots = back.roots
    columns = mean.shape[1]
    multiply(covariance, back.gradient, back.smoothed, rows)
    for i in range(rows):
        for j in range(columns):
            add(back.smoothed, i, j, at(mean, i, j))
    multiply(back.smoothed, back.solution, roots, rows)
    # In the process state, the SRP includes its mean.
    for j in range(columns):
        for axis in range(3):
            put(roots, MEAN_SRP + axis, j, at(back.solution, FIRST_SRP + axis, j))
            add(roots, _srp_index(0, axis), j, at(back.solution, FIRST_SRP + axis, j))
    multiply(covariance, back.information, back.work, rows)
    for i in range(size):
        change[i] = total(at(roots, i, DATA) * row(back.centre, 0))
        add(roots, i, DATA, spread(-change[i]))
        for j in range(i + 1):
            moment = dot_rows(roots, i, roots, j)
            if i < rows:
                moment += at(covariance, i, j) - dot_rows(back.work, i, covariance, j)
            moments[i, j] = moments[j, i] = total(moment * row(back.weights, 0))


@kernel
def run_smoothers(system: System, filtered: Filtered, solution: Floats3D, centre: Floats1D, weights: Floats1D) -> tuple:
    """The backward pass: the corrections to the k segments and their covariances, and the same for both ends.

    A segment's correction has its CHANGES, and an end's has the whole process state. The first column of `solution`
    (columns, columns, WIDTH) is each lane's best value for the columns, and the rest is a root of their covariance. A
    correction is the lanes' mean under the weights `centre`. Its covariance is their second moment under `weights`.
    """
    segments = len(filtered.means)
    _, states, columns, _ = filtered.end_means.shape
    changes = np.empty((segments, CHANGES))
    covariances = np.empty((segments, CHANGES, CHANGES))
    end_changes = np.empty((2, PROCESS_SIZE))
    end_covariances = np.empty((2, PROCESS_SIZE, PROCESS_SIZE))
    gradient = zeros(states, columns)
    information = zeros(states, states)
    smoothed = zeros(states, columns)
    work = zeros(states, states)
    back = _Backward(gradient, information, solution, centre, weights, smoothed, zeros(PROCESS_SIZE, columns), work)
    for segment in range(segments - 1, -1, -1):
        for m in range(system.starts[segment + 1] - 1, system.starts[segment] - 1, -1):
            _add_to_adjoints(system, m, filtered, gradient, information, work)
        _smooth_segment(
            filtered.means[segment], filtered.covariances[segment], back, changes[segment], covariances[segment]
        )
        for end in range(2):
            if segment == end * (segments - 1):
                _smooth_segment(
                    filtered.end_means[end], filtered.end_covariances[end], back, end_changes[end], end_covariances[end]
                )
        if segment > 0:
            _retreat(system, segment - 1, gradient, smoothed)
            copy_rows(smoothed, gradient)
            _retreat(system, segment - 1, information, work)
            _transpose(work)
            _retreat(system, segment - 1, work, information)
    return changes, covariances, end_changes, end_covariances
