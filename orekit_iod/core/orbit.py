"""An orbit, its Keplerian elements, and its row in a table."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from orekit_iod.constants import EARTH_RADIUS, MU
from orekit_iod.core.angles import normalised
from orekit_iod.core.arguments import takes_units
from orekit_iod.core.arrays import Flags, Floats
from orekit_iod.core.drag import TOP_OF_AIR_M, Drag
from orekit_iod.core.errors import InputError
from orekit_iod.core.force_history import ForceHistory
from orekit_iod.core.time import format_utc, parse_utc
from orekit_iod.kernels.layout import (
    AMR,
    NAMES,
    PARAMETERS,
    POSITION,
    ROW_AMR,
    ROW_EPOCH,
    ROW_SIZE,
    ROW_STATE,
    SIZE,
    STATE,
    STATE_SIZE,
    orbit_rows,
)

log = logging.getLogger(__name__)
PARAMETER_COLUMNS = [parameter.column for parameter in PARAMETERS]
STATE_COLUMNS = PARAMETER_COLUMNS[STATE]
ELEMENT_COLUMNS = ["a_km", "e", "i_deg", "raan_deg", "argp_deg", "mean_anomaly_deg"]
ELEMENTS_TO_COLUMNS = np.array([1e-3, 1, *[180 / np.pi] * 4])
DRAG_COLUMN = "drag_m2_kg"
_LOWER = np.tril_indices(SIZE)
COVARIANCE_COLUMNS = [f"cov_{NAMES[row]}_{NAMES[column]}" for row, column in zip(*_LOWER, strict=True)]
_TO_COLUMNS = np.array([parameter.to_column for parameter in PARAMETERS])


@takes_units
@dataclass(frozen=True, eq=False)
class Orbit:
    """An osculating GCRF state (m, m/s) at `epoch_s` (TT since J2000), and the area-to-mass ratio Cr·A/m.

    `covariance_si` is 7x7, of the state and then the ratio. An object that has a high ratio, manoeuvres or is
    perturbed also has a force history, `wander`, which says how the forces on it have varied and may vary; `amr_m2_kg`
    is then the mean over its arc. An orbit that was fitted with a low perigee has `drag`.
    """

    epoch_s: float
    state_si: Floats
    amr_m2_kg: float = 0.0
    covariance_si: Floats | None = None
    wander: ForceHistory | None = None
    drag: Drag | None = None

    def __post_init__(self) -> None:
        state = np.asarray(self.state_si, dtype=float) if np.size(self.state_si) == STATE_SIZE else None
        if state is None or np.ndim(self.epoch_s) or np.ndim(self.amr_m2_kg):
            raise InputError(
                "an Orbit has one epoch, one state and one AMR.", "Give x, y, z in m and vx, vy, vz in m/s."
            )
        object.__setattr__(self, "state_si", state.reshape(STATE_SIZE))
        if self.covariance_si is not None:
            covariance = np.asarray(self.covariance_si, dtype=float)
            if covariance.shape == (STATE_SIZE, STATE_SIZE):
                covariance = np.pad(covariance, (0, SIZE - STATE_SIZE))
            if covariance.shape != (SIZE, SIZE):
                cause = f"a covariance cannot have the shape {covariance.shape}."
                raise InputError(cause, "Give one of 7x7, of the state and the AMR, or of 6x6 if the AMR is known.")
            object.__setattr__(self, "covariance_si", covariance)

    @property
    def behaviour(self) -> str:
        """One of `ballistic`, `tumbling`, `impulsive`, `low thrust` and `perturbed`."""
        return self.wander.behaviour if self.wander else "ballistic"

    @property
    def tumbling(self) -> bool:
        """Whether the data rule out a constant AMR."""
        return self.wander is not None and self.wander.tumbling

    @property
    def epoch_utc(self) -> str:
        return format_utc(self.epoch_s)[0]

    @classmethod
    def from_row(cls, row: "pd.Series") -> "Orbit":
        """The orbit in one row of a result table. A row holds no `wander`; a result's `orbits` do."""
        orbit = orbit_in_row(row)
        if orbit.drag or row.get("behaviour", "ballistic") != "ballistic":
            log.warning(
                f"A row holds only the mean forces on {row.get('object', 'this object')}, so predictions from it will "
                "be too sure. Take the orbit from the result's `orbits`, or from read_orbits."
            )
        return orbit


def orbit_in_row(row: "pd.Series | Mapping[str, Any]") -> Orbit:
    covariance = None
    cells = dict(row.items())  # a list of labels is slow to look up in a Series
    values = np.array([cells.get(name, np.nan) for name in COVARIANCE_COLUMNS], dtype=float)
    if np.isfinite(values).all():
        covariance = np.zeros((SIZE, SIZE))
        covariance[_LOWER] = covariance.T[_LOWER] = values
        covariance /= np.outer(_TO_COLUMNS, _TO_COLUMNS)
    state = np.array([cells[name] for name in STATE_COLUMNS], dtype=float) * 1e3
    epoch_s = parse_utc(row["epoch_utc"])
    mean_drag = cells.get(DRAG_COLUMN, np.nan)
    drag = None if pd.isna(mean_drag) else Drag.steady(float(mean_drag), epoch_s, covariance)
    return Orbit(epoch_s, state, float(row["amr_m2_kg"]), covariance, drag=drag)


def rows_of(orbits: Iterable[Orbit]) -> Floats:
    """The orbit rows of `kernels.layout`."""
    return np.reshape([orbit_rows(o.epoch_s, o.state_si, o.amr_m2_kg) for o in orbits], (-1, ROW_SIZE))


def orbit_of(row: Floats, covariance: Floats | None = None) -> Orbit:
    """The orbit of an orbit row."""
    return Orbit(float(row[ROW_EPOCH]), row[ROW_STATE], float(row[ROW_AMR]), covariance)


def orbit_axes(states: Floats) -> Floats:
    """Rows (..., 3, 3) radial, along the track and across it."""
    radial = normalised(states[..., :3])
    across = normalised(np.cross(states[..., :3], states[..., 3:]))
    return np.stack([radial, np.cross(across, radial), across], axis=-2)


def conic_shape(states: Floats) -> tuple[Floats, Floats, Floats]:
    """The inverse semimajor axis, and e·cos and e·sin of the true anomaly, of states (..., 6) bound or not."""
    position = states[..., :3]
    velocity = states[..., 3:6]
    radius = np.linalg.norm(position, axis=-1)
    momentum = np.linalg.norm(np.cross(position, velocity), axis=-1)
    e_sin = momentum * np.sum(position * velocity, axis=-1) / (MU * radius)
    return 2 / radius - np.sum(velocity**2, axis=-1) / MU, momentum**2 / (MU * radius) - 1, e_sin


def perigee_heights(states: Floats) -> Floats:
    """The heights of the osculating perigees above the equatorial radius, in metres."""
    _, e_cos, e_sin = conic_shape(states)
    return np.linalg.norm(states[..., :3], axis=-1) * (1 + e_cos) / (1 + np.hypot(e_cos, e_sin)) - EARTH_RADIUS


def low_perigee(states: Floats) -> Flags:
    """Whether orbits dip into the air, and so feel drag."""
    return np.less(perigee_heights(states), TOP_OF_AIR_M)


def orbit_table(orbits: Sequence[Orbit], rms_arcsec: Sequence[float] | Floats) -> pd.DataFrame:
    """The orbit columns that every result table shares, ending with the lower triangle of the covariance."""
    states = np.array([orbit.state_si for orbit in orbits]).reshape(-1, 6)
    unknown = np.full((SIZE, SIZE), np.nan)
    covariances = np.array([unknown if orbit.covariance_si is None else orbit.covariance_si for orbit in orbits])
    covariances = covariances.reshape(-1, SIZE, SIZE) * np.outer(_TO_COLUMNS, _TO_COLUMNS)
    elements = keplerian_elements(states) * ELEMENTS_TO_COLUMNS
    return pd.DataFrame(
        {
            "epoch_utc": format_utc([orbit.epoch_s for orbit in orbits]),
            **dict(zip(STATE_COLUMNS, states.T * 1e-3, strict=True)),
            "amr_m2_kg": np.array([orbit.amr_m2_kg for orbit in orbits], dtype=float),
            "amr_sigma_m2_kg": np.sqrt(covariances[:, AMR, AMR]),
            **dict(zip(ELEMENT_COLUMNS, elements.T, strict=True)),
            "rms_arcsec": np.asarray(rms_arcsec, dtype=float),
            "position_sigma_km": np.sqrt(np.trace(covariances[:, POSITION, POSITION], axis1=1, axis2=2)),
            **dict(zip(COVARIANCE_COLUMNS, covariances[:, *_LOWER].T, strict=True)),
        }
    )


def keplerian_elements(states: Floats) -> Floats:
    """a, e, i, node, argument of perigee and mean anomaly (..., 6) of elliptic states.

    An equatorial orbit gets its node on the x axis.
    """
    position = states[..., :3]
    velocity = states[..., 3:]
    radius = np.linalg.norm(position, axis=-1)
    a = 1 / (2 / radius - np.sum(velocity**2, axis=-1) / MU)
    e_cos = 1 - radius / a
    e_sin = np.sum(position * velocity, axis=-1) / np.sqrt(MU * a)
    e = np.hypot(e_cos, e_sin)
    eccentric = np.arctan2(e_sin, e_cos)
    true = np.arctan2(np.sqrt(1 - e**2) * np.sin(eccentric), np.cos(eccentric) - e)
    hx, hy, hz = np.moveaxis(np.cross(position, velocity), -1, 0)
    i = np.arctan2(np.hypot(hx, hy), hz)
    node = np.arctan2(hx, 0.0 - hy)
    x, y, z = np.moveaxis(position, -1, 0)
    ahead = (y * np.cos(node) - x * np.sin(node)) * np.cos(i) + z * np.sin(i)
    latitude = np.arctan2(ahead, x * np.cos(node) + y * np.sin(node))
    return np.stack([a, e, i, *np.mod([node, latitude - true, eccentric - e_sin], 2 * np.pi)], axis=-1)


def cartesian_states(elements: Floats) -> Floats:
    """The inverse of `keplerian_elements`."""
    a, e, i, node, perigee, mean = np.moveaxis(np.asarray(elements, dtype=float), -1, 0)
    eccentric = mean + 0.85 * e * np.sign(np.sin(mean))  # Danby's start, from which Newton's method always converges
    for _ in range(12):
        eccentric = eccentric - (eccentric - e * np.sin(eccentric) - mean) / (1 - e * np.cos(eccentric))
    to_node = np.stack([np.cos(node), np.sin(node), np.zeros_like(node)])
    ahead = np.stack([-np.sin(node) * np.cos(i), np.cos(node) * np.cos(i), np.sin(i)])
    major = to_node * np.cos(perigee) + ahead * np.sin(perigee)
    minor = (ahead * np.cos(perigee) - to_node * np.sin(perigee)) * np.sqrt(1 - e**2)
    position = a * (major * (np.cos(eccentric) - e) + minor * np.sin(eccentric))
    velocity = np.sqrt(MU / a) / (1 - e * np.cos(eccentric)) * (minor * np.cos(eccentric) - major * np.sin(eccentric))
    return np.moveaxis(np.concatenate([position, velocity]), 0, -1)
