"""The orbits and times that `predict`, `validate` and `compare` are given."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Protocol, TypeAlias

import numpy as np

from orekit_iod.core.arrays import Floats
from orekit_iod.core.errors import InputError
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.orbit import Orbit
from orekit_iod.core.time import format_utc
from orekit_iod.formats.text.files import FilePath
from orekit_iod.products.references import (
    Paths,
    References,
    SingleState,
    folder_digest,
    read_references,
    read_trajectories,
)
from orekit_iod.propagation.trajectories import Trajectory

MAX_ROWS = 2_000_000


class HasTrajectories(Protocol):
    def trajectories(self) -> dict[str, Trajectory]: ...


Orbits: TypeAlias = FilePath | Mapping[str, Orbit] | HasTrajectories


def as_trajectories(orbits: Orbits) -> tuple[dict[str, Trajectory], dict[str, str]]:
    """Trajectories by name, and the digest of the folder if they came from one. Bare orbits get the default forces."""
    folder = None
    inputs = {}
    if isinstance(orbits, str | PathLike):
        folder = orbits
        found = read_trajectories(orbits)
        inputs = folder_digest(folder)
    elif isinstance(orbits, Mapping):
        found = {name: Trajectory(orbit, ForceModel()) for name, orbit in orbits.items()}
    else:
        found = orbits.trajectories()
    if not found:
        raise InputError("these results hold no orbit.", "Give those of a run that found one.", folder)
    return found, inputs


def as_references(source: Paths | Orbits) -> References:
    """Orbits to check against: those of files or folders, of a fit, or of a mapping by name."""
    if not isinstance(source, str | PathLike | Sequence):
        found = as_trajectories(source)[0]
        return References([SingleState((name,), "result", "", item) for name, item in found.items()], {})
    references = read_references(source)
    for item in references.objects:
        if item.kind == "OPM":
            raise InputError(
                "an OPM holds one state, and a reference is never extrapolated.",
                "Give a TLE, OMM, CPF, SP3 or OEM. An OPM can start a fit, with --initial.",
                item.path,
            )
    return references


def time_steps(start_s: float, stop_s: float, step_s: float, rows_each: int = 1) -> Floats:
    """Times from the start, up to and including the stop if a step lands on it."""
    if not 0 < step_s < np.inf:
        raise InputError(f"{step_s:g} s is no step.", "Give --step-s a positive number of seconds.")
    if stop_s < start_s:
        start, stop = format_utc([start_s, stop_s])
        raise InputError(f"the stop, {stop[:19]}, is before the start, {start[:19]}.", "Give a later --stop.")
    count = np.floor((stop_s - start_s + 1e-6) / step_s) + 1
    if count * rows_each > MAX_ROWS:
        raise InputError(
            f"that would make {count * rows_each:,.0f} rows, and the limit is {MAX_ROWS:,}.",
            "Give a longer --step-s, a shorter span, or fewer objects.",
        )
    return start_s + step_s * np.arange(int(count))
