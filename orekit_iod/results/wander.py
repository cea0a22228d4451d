"""The wandering pushes of a result's objects: `forces.csv` to read, and `wander.npz` to predict from."""

import io
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from orekit_iod.core.errors import InputError
from orekit_iod.core.orbit import Orbit
from orekit_iod.core.time import format_utc
from orekit_iod.core.wander import (
    BEHAVIOURS,
    BURN_CHANGE,
    BURN_SIGMAS,
    BURN_SIZE,
    BURN_TIME,
    BURN_WINDOW,
    LOW_THRUST,
    PIECE_S,
    Wander,
    stitched,
)
from orekit_iod.formats.text.cells import bytes_between
from orekit_iod.formats.text.output import Content
from orekit_iod.kernels.layout import CHANGES, PIECE_PUSH, PIECE_SIZE, PROCESS_SIZE, PUSH, PUSH_COLUMNS
from orekit_iod.results.folder import WANDER_FILE
from orekit_iod.results.ledger import PIECES_FILE, Block, end_of, read_ledger

_SIGMA_COLUMNS = [name.replace("_m2_kg", "_sigma_m2_kg") for name in PUSH_COLUMNS]
_AXES = ("radial", "along", "across")
_INNER = np.tril_indices(CHANGES)


def behaviour_columns(orbits: list[Orbit]) -> pd.DataFrame:
    """For `objects.csv`: how each object moves, and for a tumbling one the size and memory of its wandering."""
    wanders = [orbit.wander if orbit.tumbling else None for orbit in orbits]
    return pd.DataFrame(
        {
            "behaviour": pd.Series([orbit.behaviour for orbit in orbits], dtype=str),
            "amr_swing_m2_kg": np.array([wander.swing_m2_kg if wander else np.nan for wander in wanders]),
            "memory_days": np.array([wander.memory_days if wander else np.nan for wander in wanders]),
        }
    )


def forces_table(wanders: Mapping[str, Wander]) -> pd.DataFrame:
    """A row for each piece of each tumbling object's orbit, with its push and the sigmas of that."""
    tumbling = {name: wander for name, wander in wanders.items() if wander.tumbling}
    pieces = np.concatenate([np.empty((0, PIECE_SIZE)), *(wander.pieces for wander in tumbling.values())])
    variances = [np.einsum("nii->ni", wander.covariances)[:, PUSH] for wander in tumbling.values()]
    sigmas = np.sqrt(np.concatenate([np.empty((0, 3)), *variances]))
    columns = {
        "object": pd.Series([name for name, wander in tumbling.items() for _ in wander.pieces], dtype=str),
        "time_utc": pd.Series(format_utc(pieces[:, 0] + PIECE_S / 2), dtype=str),
        **dict(zip(PUSH_COLUMNS, pieces[:, PIECE_PUSH].T.round(6), strict=True)),
        **dict(zip(_SIGMA_COLUMNS, sigmas.T.round(6), strict=True)),
    }
    return pd.DataFrame(columns)


def burns_table(wanders: Mapping[str, Wander]) -> pd.DataFrame:
    """A row for each impulse, and for each span over which an object's low thrust is summed."""
    wanders = {name: wander for name, wander in wanders.items() if wander.has_engine}
    burns = np.concatenate([np.empty((0, BURN_SIZE)), *(wander.burns for wander in wanders.values())])
    owners = [(name, wander.behaviour) for name, wander in wanders.items() for _ in wander.burns]
    earliest, latest = burns[:, BURN_WINDOW].T
    columns = {
        "object": pd.Series([name for name, _ in owners], dtype=str),
        "time_utc": pd.Series(format_utc(burns[:, BURN_TIME]), dtype=str),
        **{f"{axis}_m_s": part for axis, part in zip(_AXES, burns[:, BURN_CHANGE].T.round(4), strict=True)},
        **{f"{axis}_sigma_m_s": part for axis, part in zip(_AXES, burns[:, BURN_SIGMAS].T.round(4), strict=True)},
        "earliest_utc": pd.Series(format_utc(earliest), dtype=str),
        "latest_utc": pd.Series(format_utc(latest), dtype=str),
        "kind": pd.Series(["sum" if behaviour == LOW_THRUST else "impulse" for _, behaviour in owners], dtype=str),
    }
    return pd.DataFrame(columns)


def wander_files(wanders: Mapping[str, Wander]) -> dict[str, Content]:
    files: dict[str, Content] = {"forces.csv": forces_table(wanders), "burns.csv": burns_table(wanders)}
    return files | ({WANDER_FILE: wander_bytes(wanders)} if wanders else {})


def wander_bytes(wanders: Mapping[str, Wander]) -> bytes:
    """Only an orbit's two ends are ever continued, so the pieces between keep just what moves them."""
    if not wanders:
        return b""
    items = list(wanders.values())
    np.savez_compressed(
        buffer := io.BytesIO(),
        objects=np.array(list(wanders), dtype=str),
        counts=[len(item.pieces) for item in items],
        models=[(item.swing_m2_kg, item.memory_days, BEHAVIOURS.index(item.behaviour)) for item in items],
        habits=[item.habit for item in items],
        spent=[item.spent for item in items],
        burns=np.concatenate([item.burns for item in items]),
        burn_owners=np.repeat(range(len(items)), [len(item.burns) for item in items]),
        pieces=np.concatenate([item.pieces for item in items]),
        covariances=np.concatenate([item.covariances[:, *_INNER] for item in items]),
        end_process=[item.process[[0, -1]] for item in items],
        end_covariances=[(item.end_covariance(0), item.end_covariance(-1)) for item in items],
    )
    return buffer.getvalue()


def read_wanders(folder: Path, run: Mapping[str, Any], first_block: int = 0) -> dict[str, Wander]:
    """Those of a locked folder, with the pieces of a catalogue's closed blocks from the first one on."""
    wanders = _wanders_in(folder / WANDER_FILE) if WANDER_FILE in run["files"] else {}
    closed = closed_wanders(folder, read_ledger(run, folder), first_block)
    return {name: stitched([closed[name], own]) if name in closed else own for name, own in wanders.items()}


def closed_wanders(folder: Path, blocks: Sequence[Block], first: int) -> dict[str, Wander]:
    parts = defaultdict(list)
    for number in range(first, len(blocks)):
        span = end_of(blocks[:number], PIECES_FILE), end_of(blocks[: number + 1], PIECES_FILE)
        for name, wander in _wanders_in(folder / PIECES_FILE, *span).items():
            parts[name].append(wander)
    return {name: stitched(own) for name, own in parts.items()}


def _wanders_in(path: Path, start: int = 0, stop: int | None = None) -> dict[str, Wander]:
    """What `wander_bytes` made of them, in a file or between two offsets in one."""
    if start == stop:
        return {}
    try:
        stored = dict(np.load(io.BytesIO(bytes_between(path, start, stop))))
        ends = np.cumsum(stored["counts"])
        spans = map(slice, ends - stored["counts"], ends)
        return {str(stored["objects"][k]): _unpacked(stored, k, span) for k, span in enumerate(spans)}
    except (OSError, ValueError, KeyError, IndexError, EOFError, zipfile.BadZipFile, zlib.error):
        remedy = "Restore it, or run the command that wrote it again."
        raise InputError("this file is missing or damaged.", remedy, path) from None


def with_wanders(orbits: Mapping[str, Orbit], wanders: Mapping[str, Wander]) -> dict[str, Orbit]:
    return {name: replace(orbit, wander=wanders.get(name)) for name, orbit in orbits.items()}


def _unpacked(stored: Mapping[str, np.ndarray], number: int, span: slice) -> Wander:
    pieces = stored["pieces"][span]
    process = np.zeros((len(pieces), PROCESS_SIZE - CHANGES))
    covariances = np.zeros((len(pieces), CHANGES, CHANGES))
    covariances[:, *_INNER] = covariances.mT[:, *_INNER] = stored["covariances"][span]
    process[[0, -1]] = stored["end_process"][number]
    ends = stored["end_covariances"][number].reshape(2, PROCESS_SIZE, PROCESS_SIZE)
    swing, memory_days, behaviour = stored["models"][number].tolist()
    burns = stored["burns"][stored["burn_owners"] == number]
    spent = stored["spent"][number] if "spent" in stored else np.zeros(3)
    model = swing, memory_days, BEHAVIOURS[int(behaviour)]
    return Wander(pieces, process, covariances, ends, *model, stored["habits"][number], burns, spent)
