"""The one encoding of an orbit as named arrays, for result folders and for checkpoints.

A checkpoint holds the record of a whole orbit. A result folder has the state and its covariance in `objects.csv`, and
packs the records of all force histories into `wander.npz` and those of all drag models into `drag.npz`. The names of
the arrays are part of the folder format (docs/folders.md).
"""

import io
import zipfile
import zlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from orekit_iod.core.arrays import Ints
from orekit_iod.core.drag import MEAN_DRAG, Drag
from orekit_iod.core.errors import InputError
from orekit_iod.core.force_history import BEHAVIOURS, ForceHistory
from orekit_iod.core.orbit import Orbit, orbit_of, rows_of
from orekit_iod.formats.text.cells import bytes_between
from orekit_iod.formats.text.output import content_bytes
from orekit_iod.kernels.layout import CHANGES, PROCESS_SIZE

Record = dict[str, Any]
"""Numbers and arrays by name."""
DAMAGED_ARCHIVE = (OSError, ValueError, KeyError, IndexError, EOFError, zipfile.BadZipFile, zlib.error)
_LOWER = np.tril_indices(CHANGES)
_DRAG_PREFIX = "drag_"  # Within one orbit's record, this keeps the drag's arrays apart from the force history's.


def encode_orbit(orbit: Orbit) -> Record:
    record = {"row": rows_of([orbit])[0]}
    if orbit.covariance_si is not None:
        record["covariance"] = orbit.covariance_si
    if orbit.wander:
        record |= _encode_history(orbit.wander)
    if orbit.drag:
        record |= {_DRAG_PREFIX + name: array for name, array in _encode_drag(orbit.drag).items()}
    return record


def decode_orbit(record: Record) -> Orbit:
    """The orbit that `encode_orbit` was given. The record may have further entries."""
    drag = {name.removeprefix(_DRAG_PREFIX): array for name, array in record.items() if name.startswith(_DRAG_PREFIX)}
    return replace(
        orbit_of(record["row"], record.get("covariance")),
        wander=_decode_history(record) if "pieces" in record else None,
        drag=_decode_drag(drag) if drag else None,
    )


def pack_histories(histories: Mapping[str, ForceHistory]) -> bytes:
    """The content of `wander.npz`, or no bytes if there are no histories."""
    return content_bytes(partial(write_histories, histories)) if histories else b""


def write_histories(histories: Mapping[str, ForceHistory], file: BinaryIO) -> None:
    _write_archive(
        file,
        {name: _encode_history(history) for name, history in histories.items()},
        concatenated=("burns", "pieces", "covariances"),
        counts=[len(history.segments) for history in histories.values()],
        burn_owners=np.repeat(range(len(histories)), [len(history.burns) for history in histories.values()]),
    )


def pack_drags(drags: Mapping[str, Drag]) -> bytes:
    """The content of `drag.npz`."""
    records = {name: _encode_drag(drag) for name, drag in drags.items()}
    counts = [len(drag.spans) for drag in drags.values()]
    _write_archive(buffer := io.BytesIO(), records, concatenated=("spans", "departures", "covariances"), counts=counts)
    return buffer.getvalue()


def load_histories(path: Path, start: int = 0, stop: int | None = None) -> dict[str, ForceHistory]:
    """The force histories that `pack_histories` put in a file, or between two offsets in one."""
    if start == stop:
        return {}
    with _archive(path, start, stop) as arrays:
        counts = arrays["counts"]
        burn_counts = np.bincount(arrays["burn_owners"], minlength=len(counts))
        records = _unpack(arrays, burns=burn_counts, pieces=counts, covariances=counts)
        return {name: _decode_history(record) for name, record in records.items()}


def load_drags(path: Path) -> dict[str, Drag]:
    with _archive(path) as arrays:
        counts = arrays["counts"]
        records = _unpack(arrays, spans=counts, departures=counts, covariances=(MEAN_DRAG + 1 + counts) ** 2)
        return {name: _decode_drag(record) for name, record in records.items()}


def _encode_history(history: ForceHistory) -> Record:
    """A prediction continues an orbit only from its first or last segment, so only those keep their process state."""
    return {
        "models": (history.process_sigma_m2_kg, history.correlation_days, BEHAVIOURS.index(history.behaviour)),
        "habits": history.manoeuvre_noise,
        "spent": history.spent,
        "burns": history.burns,
        "pieces": history.segments,
        "covariances": history.covariances[:, *_LOWER],
        "end_process": history.process[[0, -1]],
        "end_covariances": (history.end_covariance(0), history.end_covariance(-1)),
    }


def _decode_history(record: Record) -> ForceHistory:
    count = len(record["pieces"])
    process = np.zeros((count, PROCESS_SIZE - CHANGES))
    process[[0, -1]] = record["end_process"]
    covariances = np.zeros((count, CHANGES, CHANGES))
    covariances[:, *_LOWER] = covariances.mT[:, *_LOWER] = record["covariances"]
    process_sigma, correlation_days, behaviour = map(float, record["models"])
    return ForceHistory(
        segments=record["pieces"],
        process=process,
        covariances=covariances,
        ends=np.reshape(record["end_covariances"], (2, PROCESS_SIZE, PROCESS_SIZE)),
        process_sigma_m2_kg=process_sigma,
        correlation_days=correlation_days,
        behaviour=BEHAVIOURS[int(behaviour)],
        manoeuvre_noise=record["habits"],
        burns=record["burns"],
        spent=record.get("spent", np.zeros(3)),  # Older folders lack this array.
    )


def _encode_drag(drag: Drag) -> Record:
    return {
        "models": (drag.mean_m2_kg, drag.process_sigma_m2_kg),
        "spans": drag.spans,
        "departures": drag.departures_m2_kg,
        "covariances": drag.covariance_si.ravel(),
    }


def _decode_drag(record: Record) -> Drag:
    mean, process_sigma = map(float, record["models"])
    size = MEAN_DRAG + 1 + len(record["spans"])
    covariance = record["covariances"].reshape(size, size)
    return Drag(mean, process_sigma, record["spans"].astype(int), record["departures"], covariance)


def _write_archive(file: BinaryIO, records: Mapping[str, Record], concatenated: Collection[str], **index: Any) -> None:
    """An archive of all objects' records, with the `index` arrays that tell where each object's rows lie.

    The arrays in `concatenated` differ in length between objects. The others are stacked, with a row for each object.
    The records are emptied on the way, to save memory.
    """
    arrays = {"objects": np.array(list(records), dtype=str), **index}
    for name in list(next(iter(records.values()))):
        parts = [record.pop(name) for record in records.values()]
        arrays[name] = np.concatenate(parts) if name in concatenated else np.array(parts)
    np.savez(file, **arrays)  # Compression would save a fifth, and take seconds in each update of a large catalogue.


def _unpack(arrays: Record, **lengths: Ints) -> dict[str, Record]:
    """Each object's record. `lengths` gives, for each concatenated array, the number of rows of each object."""
    parts = {name: array for name, array in arrays.items() if name != "burn_owners"}
    parts |= {name: np.split(arrays[name], np.cumsum(counts)) for name, counts in lengths.items()}
    return {
        str(owner): {name: part[number] for name, part in parts.items()}
        for number, owner in enumerate(arrays["objects"])
    }


@contextmanager
def _archive(path: Path, start: int = 0, stop: int | None = None) -> Iterator[Record]:
    """The arrays of an archive. A failure to read or decode them is reported as damage to the file."""
    try:
        yield dict(np.load(io.BytesIO(bytes_between(path, start, stop))))
    except DAMAGED_ARCHIVE:
        remedy = "Restore it, or run the command that wrote it again."
        raise InputError("this file is missing or damaged.", remedy, path) from None
