"""Orbits from elsewhere, to check against or to start from: TLE, OMM, CPF, SP3, OEM, OPM and result folders."""

import logging
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orekit_iod.constants import DAY
from orekit_iod.core.arrays import Flags, Floats
from orekit_iod.core.element_set import ElementSet
from orekit_iod.core.errors import InputError
from orekit_iod.core.orbit import Orbit
from orekit_iod.core.time import format_utc
from orekit_iod.core.words import listing
from orekit_iod.formats.orbits.tle import catalogue_number
from orekit_iod.formats.text.files import quoted
from orekit_iod.propagation.interpolation import EphemerisTable
from orekit_iod.propagation.sgp4 import element_set_states
from orekit_iod.propagation.trajectories import Trajectory

log = logging.getLogger(__name__)
OLD_TLE_DAYS = 7  # satellites that keep station burn every week or few, which no earlier TLE knows of


@dataclass(frozen=True, eq=False)
class Reference(ABC):
    """One object's path. `names` are all that it goes by, the usual one first; `kind` is the format."""

    names: tuple[str, ...]
    kind: str
    path: str

    @property
    def name(self) -> str:
        return self.names[0]

    @abstractmethod
    def known_states(self, times_s: Floats) -> Floats:
        """GCRF states (m, 6); NaN where the reference does not reach."""

    @abstractmethod
    def orbit_near(self, time_s: float) -> Orbit:
        """An orbit to start a fit from, as near to a time as the reference allows."""

    def coverage(self) -> str:
        return "the time before the object meets the Earth"

    def states(self, times_s: Floats) -> Floats:
        """GCRF states (m, 6). A time that the reference does not reach is refused."""
        states = self.known_states(times_s)
        if (outside := np.isnan(states[:, 0])).any():
            raise InputError(
                f"{outside.sum()} of {len(outside)} times, the first {format_utc(times_s[outside].min())[0][:19]}, lie "
                f"outside this {self.kind} of {quoted(self.name)}, which covers {self.coverage()}.",
                "Give a reference that covers them (--reference may be repeated), or leave those times out.",
                self.path,
            )
        return states


@dataclass(frozen=True, eq=False)
class Ephemeris(Reference):
    tables: tuple[EphemerisTable, ...]

    def known_states(self, times_s: Floats) -> Floats:
        states = np.full((len(times_s), 6), np.nan)
        for table in self.tables:
            inside: Flags = table.covers(times_s)
            if inside.any():
                states[inside] = table.interpolate(times_s[inside])
        return states

    def orbit_near(self, time_s: float) -> Orbit:
        nearest = (min(max(time_s, table.start_s), table.stop_s) for table in self.tables)
        epoch = min(nearest, key=lambda candidate: abs(candidate - time_s))
        return Orbit(epoch, self.states(np.array([epoch]))[0])

    def coverage(self) -> str:
        spans = [" to ".join(text[:19] for text in format_utc([t.start_s, t.stop_s])) for t in self.tables]
        return listing(spans, most=3)


@dataclass(frozen=True, eq=False)
class ElementHistory(Reference):
    """One object's element sets, of which each time takes the nearest."""

    sets: tuple[ElementSet, ...]

    def _nearest(self, times_s: Floats) -> tuple[Floats, Floats]:
        offsets = np.abs(times_s[:, None] - [item.epoch_s for item in self.sets])
        return offsets.argmin(axis=1), offsets.min(axis=1)

    def known_states(self, times_s: Floats) -> Floats:
        states = np.empty((len(times_s), 6))
        nearest = self._nearest(times_s)[0]
        for index in np.unique(nearest).tolist():
            states[nearest == index] = element_set_states([self.sets[index]], times_s[nearest == index])[0]
        return states

    def orbit_near(self, time_s: float) -> Orbit:
        return Orbit(time_s, self.states(np.array([time_s]))[0])

    def age_days(self, times_s: Floats) -> float:
        """The furthest that any of the times lies from an element set's epoch."""
        return float(self._nearest(times_s)[1].max() / DAY)


@dataclass(frozen=True, eq=False)
class SingleState(Reference):
    trajectory: Trajectory

    def known_states(self, times_s: Floats) -> Floats:
        return self.trajectory.states(times_s)

    def orbit_near(self, time_s: float) -> Orbit:
        return self.trajectory.orbit


@dataclass(frozen=True, eq=False)
class References:
    """The objects of some files, and each file's SHA-256."""

    objects: list[Reference]
    inputs: dict[str, str]

    @property
    def names(self) -> list[str]:
        return [reference.name for reference in self.objects]

    @cached_property
    def _by_name(self) -> dict[int | str, list[Reference]]:
        index = defaultdict(list)
        for reference in self.objects:
            for key in {_key(name) for name in reference.names}:
                index[key].append(reference)
        return dict(index)

    def find(self, name: str) -> Reference | None:
        """The object with this name, catalogue number or designator, if there is one."""
        found = self._by_name.get(_key(name), [])
        if len(found) > 1:
            raise InputError(
                f"{len(found)} reference orbits go by {quoted(name)}: {listing([item.name for item in found])}.",
                "Name the object by its number, and give it in one format only.",
                found[0].path,
            )
        return found[0] if found else None

    def require(self, name: str) -> Reference:
        if found := self.find(name):
            return found
        remedy = f"Give --object one of: {listing(self.names)}."
        raise InputError(f"there is no object {quoted(name)} here.", remedy, self.objects[0].path)


def warn_of_old_elements(uses: Iterable[tuple[Reference, Floats]]) -> list[str]:
    """Log, and return, one warning if any element set is used far from its epoch."""
    ages = [(item.age_days(times), item.name) for item, times in uses if isinstance(item, ElementHistory)]
    old = sorted({name: (age, name) for age, name in sorted(ages) if age > OLD_TLE_DAYS}.values())
    if not old:
        return []
    others = f" ({len(old) - 1} more are over {OLD_TLE_DAYS} days old)" if len(old) > 1 else ""
    text = (
        f"The TLE of {old[-1][1]} is {old[-1][0]:.1f} days old where it is used{others}, "
        "so the differences may be its own error, or a manoeuvre. Fetch one of the same date."
    )
    log.warning(text)
    return [text]


def _key(name: str) -> int | str:
    number = catalogue_number(name.upper())
    return " ".join(name.casefold().split()) if number is None else number
