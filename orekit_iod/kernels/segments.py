"""An orbit in segments, each with its own initial state and constant coefficients of solar radiation pressure (SRP).

A correction to a segment is given in its equinoctial elements and its SRP. In those, an error of thousands of
kilometres along the track is still linear.
"""

import numpy as np

from orekit_iod.kernels.elements import LONGITUDE, MOTION, Equinoctial, from_equinoctial, to_equinoctial, wrapped
from orekit_iod.kernels.forces import Dynamics
from orekit_iod.kernels.integrator import trajectories
from orekit_iod.kernels.jit import brief_kernel, helper, inline, kernel
from orekit_iod.kernels.kepler import kepler
from orekit_iod.kernels.layout import CHANGES, ROW_AMR, ROW_EPOCH, ROW_VX, ROW_X, SEGMENT_SIZE, STATE_SIZE
from orekit_iod.kernels.signatures import Floats1D, Floats2D, Floats3D, Ints1D
from orekit_iod.kernels.vectors import Array, Vector, copy_into, cross, plus, put_state, take, unit

# Steps of the finite differences, each of which moves a GEO object by some tens of metres within a segment.
_ELEMENT_STEP = 1e-6  # relative for the mean motion
_SRP_STEP = 0.1  # m²/kg
_IMPULSE_STEP = 0.003  # m/s


@inline
def elements_of(state: Array) -> Equinoctial:
    return to_equinoctial(take(state, 0), take(state, 3))[0]


@helper
def changed_state(elements: Equinoctial, change: Array) -> tuple[Vector, Vector]:
    e = elements
    d = change
    return from_equinoctial((e[0] + d[0], e[1] + d[1], e[2] + d[2], e[3] + d[3], e[4] + d[4], e[5] + d[5]))


@inline
def _step(elements: Equinoctial, column: int) -> float:
    if column >= STATE_SIZE:
        return _SRP_STEP
    return _ELEMENT_STEP * (elements[MOTION] if column == MOTION else 1.0)


@inline
def _put_difference(later: Equinoctial, earlier: Equinoctial, scale: float, out: Array) -> None:
    for k in range(STATE_SIZE):
        difference = later[k] - earlier[k]
        out[k] = (wrapped(difference) if k == LONGITUDE else difference) * scale


@helper
def _fill_stencil(segment: Array, elements: Equinoctial, stencil: Array) -> None:
    """The segment's state and SRP, and then the same after a step in each of its CHANGES."""
    change = np.zeros(STATE_SIZE)
    for row in range(len(stencil)):
        copy_into(segment[ROW_X:], stencil[row])
    for column in range(STATE_SIZE):
        change[column] = _step(elements, column)
        position, velocity = changed_state(elements, change)
        put_state(stencil[1 + column], position, velocity)
        change[column] = 0.0
    for column in range(STATE_SIZE, CHANGES):
        stencil[1 + column, column] += _SRP_STEP


@kernel
def propagate_segments(dynamics: Dynamics, segments: Floats2D, starts: Ints1D, times: Floats1D) -> Array:
    """States (m, 6) at `times`, of which the ascending `times[starts[k]:starts[k + 1]]` belong to segment k."""
    states = np.empty((len(times), STATE_SIZE))
    origin = np.empty((1, CHANGES))
    for k in range(len(segments)):
        copy_into(segments[k, ROW_X:], origin[0])
        own = slice(starts[k], starts[k + 1])
        propagated = states[own].reshape(1, starts[k + 1] - starts[k], STATE_SIZE)
        trajectories(dynamics, segments[k, ROW_EPOCH], origin, times[own], propagated)
    return states


@kernel
def linearise_segments(
    dynamics: Dynamics, segments: Floats2D, starts: Ints1D, times: Floats1D
) -> tuple[Array, Array, Array]:
    """As `propagate_segments`, with the partials (m, 6, CHANGES) of those states and their elements by the segment."""
    states = np.empty((len(times), STATE_SIZE))
    state_partials = np.empty((len(times), STATE_SIZE, CHANGES))
    element_partials = np.empty((len(times), STATE_SIZE, CHANGES))
    stencil = np.empty((1 + CHANGES, CHANGES))
    for k in range(len(segments)):
        segment = segments[k]
        first = starts[k]
        if starts[k + 1] == first:
            continue
        elements = elements_of(segment[ROW_X:])
        _fill_stencil(segment, elements, stencil)
        propagated = np.empty((len(stencil), starts[k + 1] - first, STATE_SIZE))
        trajectories(dynamics, segment[ROW_EPOCH], stencil, times[first : starts[k + 1]], propagated)
        for m in range(propagated.shape[1]):
            copy_into(propagated[0, m], states[first + m])
            reached = elements_of(propagated[0, m])
            for column in range(CHANGES):
                moved = propagated[1 + column, m]
                scale = 1.0 / _step(elements, column)
                _put_difference(elements_of(moved), reached, scale, element_partials[first + m, :, column])
                for axis in range(STATE_SIZE):
                    state_partials[first + m, axis, column] = (moved[axis] - propagated[0, m, axis]) * scale
    return states, state_partials, element_partials


@brief_kernel
def elements_at(segment: Floats1D) -> Equinoctial:
    return elements_of(segment[ROW_X:])


@brief_kernel
def element_differences(states: Floats2D, others: Floats2D) -> Array:
    """The elements (n, 6) of states less those of others, with the longitude between -π and π."""
    differences = np.empty((len(states), STATE_SIZE))
    for n in range(len(states)):
        _put_difference(elements_of(states[n]), elements_of(others[n]), 1.0, differences[n])
    return differences


@brief_kernel
def changed_segments(segments: Floats2D, changes: Floats2D) -> Array:
    """Segments with `changes` (n, CHANGES) added. NaN where that leaves no bound orbit."""
    out = np.empty((len(segments), SEGMENT_SIZE))
    for n in range(len(segments)):
        segment = segments[n]
        out[n, ROW_EPOCH] = segment[ROW_EPOCH]
        position, velocity = changed_state(elements_of(segment[ROW_X:]), changes[n])
        put_state(out[n, ROW_X:], position, velocity)
        for axis in range(3):
            out[n, ROW_AMR + axis] = segment[ROW_AMR + axis] + changes[n, STATE_SIZE + axis]
    return out


@brief_kernel
def spread_states(states: Floats2D, changes: Floats3D, count: int) -> Array:
    """`count` rows (count, m, 6): the m states, then with each of their `changes` (m, k, 6) of elements, then again."""
    out = np.empty((count, len(states), STATE_SIZE))
    for m in range(len(states)):
        elements = elements_of(states[m])
        for k in range(count):
            copy_into(states[m], out[k, m])
            if 0 < k <= changes.shape[1]:
                position, velocity = changed_state(elements, changes[m, k - 1])
                put_state(out[k, m], position, velocity)
    return out


@kernel
def impulse_partials(segments: Floats2D, delays: Floats2D) -> Array:
    """The elements' partials (n, m, 6, 3) by a radial, along- and cross-track impulse, m delays into n segments."""
    partials = np.empty((*delays.shape, STATE_SIZE, 3))
    for n in range(len(segments)):
        for m in range(delays.shape[1]):
            position, velocity = kepler(take(segments[n], ROW_X), take(segments[n], ROW_VX), delays[n, m])
            elements = to_equinoctial(position, velocity)[0]
            up = unit(position)
            across = unit(cross(position, velocity))
            for axis, direction in enumerate((up, cross(across, up), across)):
                after_impulse = to_equinoctial(position, plus(velocity, direction, _IMPULSE_STEP))[0]
                _put_difference(after_impulse, elements, 1.0 / _IMPULSE_STEP, partials[n, m, :, axis])
    return partials


@kernel
def coast(dynamics: Dynamics, start: Floats1D, times: Floats1D, srp: Floats2D) -> Array:
    """Segments at `times` that lead away from the segment `start`, forwards or back, with the given `srp` (n, 3)."""
    segments = np.empty((len(times), SEGMENT_SIZE))
    origin = np.empty((1, CHANGES))
    state = np.empty((1, 1, STATE_SIZE))
    last = start
    for n in range(len(times)):
        segment = segments[n]
        segment[ROW_EPOCH] = times[n]
        copy_into(srp[n], segment[ROW_AMR:])
        copy_into(last[ROW_X:], origin[0])
        if times[n] <= last[ROW_EPOCH]:
            copy_into(srp[n], origin[0, STATE_SIZE:])
        trajectories(dynamics, last[ROW_EPOCH], origin, times[n : n + 1], state)
        copy_into(state[0, 0], segment[ROW_X:])
        last = segment
    return segments
