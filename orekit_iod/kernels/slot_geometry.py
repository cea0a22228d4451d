"""Tracklets as linear measurements of the equinoctial elements of a satellite near its slot."""

import numpy as np

from orekit_iod.constants import EARTH_RATE
from orekit_iod.kernels.attributables import ANGLE_SIGMA, EAST, LINE_RATE, NORTH, RATE_SIGMA, seen_from
from orekit_iod.kernels.elements import MOTION, from_equinoctial, to_equinoctial
from orekit_iod.kernels.jit import helper, kernel
from orekit_iod.kernels.layout import STATE_SIZE
from orekit_iod.kernels.signatures import Floats2D
from orekit_iod.kernels.vectors import Array, dot, plus, put_state, take

MEASURED = 4  # two angles and their rates
_STEP = 1e-7  # of the finite differences: some metres, and relative for the mean motion


@helper
def _put_offsets(attributable: Array, e: Array, out: Array) -> None:
    """Where the elements `e` put a satellite, less where it was seen, in sigmas."""
    position, velocity = from_equinoctial((e[0], e[1], e[2], e[3], e[4], e[5]))
    direction, rate, _ = seen_from(attributable, position, velocity)
    rate = plus(rate, take(attributable, LINE_RATE), -1.0)
    for n, axis in enumerate((take(attributable, EAST), take(attributable, NORTH))):
        out[n] = dot(direction, axis) / attributable[ANGLE_SIGMA]
        out[2 + n] = dot(rate, axis) / attributable[RATE_SIGMA]


@kernel
def linearise_tracklets(attributables: Floats2D, elements: Floats2D) -> tuple[Array, Array]:
    """Computed less observed (n, MEASURED) in sigmas, and its derivatives (n, MEASURED, 6) by each one's elements."""
    offsets = np.empty((len(elements), MEASURED))
    partials = np.empty((len(elements), MEASURED, STATE_SIZE))
    shifted = np.empty(MEASURED)
    for n in range(len(elements)):
        _put_offsets(attributables[n], elements[n], offsets[n])
        for column in range(STATE_SIZE):
            step = _STEP * (EARTH_RATE if column == MOTION else 1.0)
            moved = elements[n].copy()
            moved[column] += step
            _put_offsets(attributables[n], moved, shifted)
            for row in range(MEASURED):
                partials[n, row, column] = (shifted[row] - offsets[n, row]) / step
    return offsets, partials


@kernel
def states_of(elements: Floats2D) -> Array:
    states = np.empty((len(elements), STATE_SIZE))
    for n, e in enumerate(elements):
        position, velocity = from_equinoctial((e[0], e[1], e[2], e[3], e[4], e[5]))
        put_state(states[n], position, velocity)
    return states


@kernel
def elements_of_states(states: Floats2D) -> Array:
    elements = np.empty((len(states), STATE_SIZE))
    for n, state in enumerate(states):
        for column, value in enumerate(to_equinoctial(take(state, 0), take(state, 3))[0]):
            elements[n, column] = value
    return elements
