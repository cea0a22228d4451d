"""Directions on the sky, and the measurement model."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from orekit_iod.constants import LIGHT_SPEED
from orekit_iod.core.arrays import Floats


def unit_vectors(ra: ArrayLike, dec: ArrayLike) -> Floats:
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def ra_dec(vectors: Floats) -> tuple[Floats, Floats]:
    """Right ascension in [0, 2π) and declination of vectors of any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))


def sky_axes(directions: Floats) -> tuple[Floats, Floats]:
    """Unit vectors towards growing right ascension and growing declination."""
    ra, dec = ra_dec(directions)
    east = np.stack([-np.sin(ra), np.cos(ra), np.zeros_like(ra)], axis=-1)
    return east, unit_vectors(ra, dec + np.pi / 2)


def from_sky(directions: Floats, parts: Floats) -> Floats:
    """Vectors from their parts (..., 2) towards growing right ascension and declination."""
    east, north = sky_axes(directions)
    return east * parts[..., :1] + north * parts[..., 1:]


def signed(angles: Any, turn: float = 2 * np.pi) -> Any:
    """The same angles, a number or an array, within half a `turn` of zero."""
    return (angles + turn / 2) % turn - turn / 2


def circular_mean(angles: Floats) -> float:
    """The mean direction of angles in radians, between -π and π."""
    return float(np.angle(np.exp(1j * angles).sum()))


def normalised(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def apparent_directions(states: Floats, observer_m: Floats) -> Floats:
    """Unit vectors from the observer to where the object was when the light left it.

    `states` (..., 6) are taken at the time of reception. Going back along the velocity alone is right to 0.001".
    """
    line = states[..., :3] - observer_m
    delay = np.linalg.norm(line, axis=-1, keepdims=True) / LIGHT_SPEED
    return normalised(line - states[..., 3:] * delay)


def directions_and_rates(states: Floats, observers: Floats) -> tuple[Floats, Floats]:
    """The `apparent_directions` of objects from observers in these states (..., 6), and their change in a second."""
    directions = apparent_directions(states, observers[..., :3])
    relative = states - observers
    rates = relative[..., 3:] / np.linalg.norm(relative[..., :3], axis=-1, keepdims=True)
    return directions, rates - directions * np.sum(rates * directions, axis=-1, keepdims=True)


def sky_residuals(observed: Floats, computed: Floats) -> Floats:
    """Observed minus computed unit vectors as on-sky angles (..., 2): RA·cos(Dec), then Dec."""
    east, north = sky_axes(observed)
    scale = -2 / np.maximum(1 + np.sum(observed * computed, axis=-1), 1e-12)
    return np.stack([np.sum(computed * east, axis=-1) * scale, np.sum(computed * north, axis=-1) * scale], axis=-1)


def on_sky(directions: Floats, vectors: Floats) -> Floats:
    """The parts (..., 2) of small vectors towards growing right ascension and declination."""
    return np.stack([np.sum(vectors * axis, axis=-1) for axis in sky_axes(directions)], axis=-1)


def phase_angles(directions: Floats, to_sun: Floats) -> Floats:
    """At objects that are seen in these directions, the angle between the observer and the Sun."""
    return np.arccos(np.clip(-np.sum(directions * normalised(to_sun), axis=-1), -1, 1))
