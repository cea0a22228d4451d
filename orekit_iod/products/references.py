"""Orbits from elsewhere, to check against or to start from: TLE, OMM, CPF, SP3, OEM, OPM and result folders."""

import logging
import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from orekit_iod.constants import DAY
from orekit_iod.core.arrays import Flags, Floats
from orekit_iod.core.element_set import ElementSet
from orekit_iod.core.errors import InputError
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.orbit import Orbit
from orekit_iod.core.time import format_utc
from orekit_iod.formats.orbits.tle import catalogue_number, element_set_states, holds_element_sets, parse_element_sets
from orekit_iod.formats.text.files import FilePath, TextFile, quoted, read_text
from orekit_iod.propagation.trajectories import Table, Trajectory, gapless_tables
from orekit_iod.results.folder import RUN_FILE, read_results
from orekit_iod.results.orbits import read_orbits

if TYPE_CHECKING:
    from orekit_iod.orekit.orbit_files import Segment

log = logging.getLogger(__name__)
OLD_TLE_DAYS = 7
Paths: TypeAlias = FilePath | Sequence[FilePath]
_SIGNS = {
    "CPF": r"(?mi)^\s*H1\s+CPF",
    "SP3": r"(?m)^\s*#[a-d][PV ]\d{4}",
    "OEM": "CCSDS_OEM_VERS",
    "OPM": "CCSDS_OPM_VERS",
}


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
    tables: tuple[Table, ...]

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
        spans = [" to ".join(text[:19] for text in format_utc([t.start_s, t.stop_s])) for t in self.tables[:3]]
        return ", ".join(spans) + (" and more" if len(self.tables) > 3 else "")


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
                f"{len(found)} reference orbits go by {quoted(name)}: {listing(found)}.",
                "Name the object by its number, and give it in one format only.",
                found[0].path,
            )
        return found[0] if found else None

    def require(self, name: str) -> Reference:
        if found := self.find(name):
            return found
        remedy = f"Give --object one of: {listing(self.objects)}."
        raise InputError(f"there is no object {quoted(name)} here.", remedy, self.objects[0].path)


def listing(references: Sequence[Reference]) -> str:
    names = ", ".join(reference.name for reference in references[:12])
    return names + (f" and {len(references) - 12} more" if len(references) > 12 else "")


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


def as_paths(paths: Paths) -> list[Path]:
    return list(dict.fromkeys(map(Path, [paths] if isinstance(paths, str | PathLike) else paths)))


def read_references(paths: Paths) -> References:
    """Every object in some files or result folders. An object's tables, or element sets, are joined across files."""
    objects: list[Reference] = []
    inputs: dict[str, str] = {}
    histories: dict[str, list[tuple[str, ElementSet]]] = defaultdict(list)
    pieces: dict[tuple[str, ...], list[tuple[str, Segment]]] = defaultdict(list)
    for path in as_paths(paths):
        if path.is_dir() or path.name in ("objects.csv", "pairs.csv"):
            folder = path if path.is_dir() else path.parent
            objects += [SingleState((name,), "result", str(folder), t) for name, t in read_trajectories(folder).items()]
            inputs |= folder_digest(folder)
            continue
        file = read_text(path)
        inputs[file.path] = file.sha256
        kind = _kind(file)
        if kind == "TLE":
            for item in parse_element_sets(file):
                histories[item.norad if item.number else item.name or item.designator].append((file.path, item))
        else:
            for segment in _segments(kind, file):
                pieces[kind, *segment.names].append((file.path, segment))
    for name, found in histories.items():
        names = filter(None, (text for _, item in found for text in (item.name, item.designator)))
        objects.append(ElementHistory((name, *dict.fromkeys(names)), "TLE", found[0][0], tuple(s for _, s in found)))
    for (kind, *_), parts in pieces.items():
        objects += _assemble(kind, parts[0][0], [segment for _, segment in parts])
    if not objects:
        raise InputError(
            "there is no orbit here, or its points are too few or too far apart to interpolate.",
            "Give a file with at least a dozen points to each revolution.",
            next(iter(inputs), None),
        )
    return References(objects, inputs)


def read_trajectories(folder: FilePath) -> dict[str, Trajectory]:
    """The orbits of a result folder by name, each with the dynamics that it was fitted under."""
    saved = read_orbits(folder)
    propagator = str(read_results(Path(folder))[0].get("settings", {}).get("propagator", "compiled"))
    return {name: Trajectory(orbit, saved.forces, propagator) for name, orbit in saved.orbits.items()}


def folder_digest(folder: FilePath) -> dict[str, str]:
    record = read_text(Path(folder) / RUN_FILE)
    return {record.path: record.sha256}


def _key(name: str) -> int | str:
    number = catalogue_number(name.upper())
    return " ".join(name.casefold().split()) if number is None else number


def _kind(file: TextFile) -> str:
    for kind, sign in _SIGNS.items():
        if re.search(sign, file.text[:5000]):
            return kind
    if holds_element_sets(file):
        return "TLE"
    raise InputError("this is not an orbit file.", "Give a TLE, OMM, CPF, SP3, OEM, OPM or result folder.", file.path)


def _segments(kind: str, file: TextFile) -> list["Segment"]:
    from orekit_iod.orekit.orbit_files import parse

    if "<!DOCTYPE" in file.text:
        raise InputError(f"this file has a DOCTYPE, which an {kind} never needs.", "Remove it.", file.path)
    text = file.text.replace("\xa0", " ").strip()
    if kind in ("CPF", "SP3"):  # Orekit takes neither blank lines nor indents in these, but counts on the padding
        text = "\n".join(line.strip().ljust(80) for line in text.split("\n") if line.strip())
    return parse(kind, text + "\n", file.path)


def _assemble(kind: str, path: str, segments: list["Segment"]) -> Iterator[Reference]:
    names = tuple(name.strip() for name in segments[0].names if name and name.strip()) or ("unnamed",)
    if kind == "OPM":
        last = segments[-1]
        orbit = Orbit(float(last.times_s[0]), last.values_si[0], float(np.nan_to_num(last.amr_m2_kg)))
        yield SingleState(names, kind, path, Trajectory(orbit, ForceModel()))
        return
    if kind == "OEM":  # a new segment may begin with a manoeuvre, so none is interpolated into the next
        stretches = [(part.times_s, part.values_si, part.start_s, part.stop_s) for part in segments]
        tables = [table for stretch in stretches for table in gapless_tables(*stretch)]
    else:
        tables = _joined(segments)
    if tables:
        yield Ephemeris(names, kind, path, tuple(tables))


def _joined(segments: list["Segment"]) -> list[Table]:
    """One run of positions from daily files. Where they overlap, the one that starts later takes over."""
    segments = sorted((part for part in segments if len(part.times_s)), key=lambda part: part.times_s.min())
    ends = [part.times_s.min() for part in segments[1:]] + [np.inf]
    rows = [np.column_stack([s.times_s, s.values_si])[s.times_s < end] for s, end in zip(segments, ends, strict=False)]
    table = np.concatenate(rows) if rows else np.empty((0, 4))
    return list(gapless_tables(table[:, 0], table[:, 1:]))
