"""Writing a catalogue's folder. The blocks of closed nights that it has already stay as they are."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from orekit_iod.core.time import parse_utc
from orekit_iod.formats.observations.stations import stations_csv
from orekit_iod.formats.text.cells import bytes_between, read_table, table_bytes
from orekit_iod.formats.text.output import Content, content_bytes
from orekit_iod.storage import exact
from orekit_iod.storage.catalog_data import TRACKLET_TABLES, CatalogData, Data, stored_points, with_rows
from orekit_iod.storage.catalog_reading import CATALOG_VERSION, with_omitted
from orekit_iod.storage.codec import pack_histories, write_histories
from orekit_iod.storage.folder import HISTORY_FILE, RUN_FILE, opened, write_results
from orekit_iod.storage.force_tables import burns_table, forces_table
from orekit_iod.storage.ledger import (
    NAMES_FILE,
    SEGMENTS_FILE,
    Block,
    blocks_before,
    end_of,
    ledger_record,
    name_hashes,
    rows_in,
)
from orekit_iod.storage.undo import UNDO_FILE, write_undo_record

_ROUNDING_S = 1.0  # This margin covers the rounding of a time that is stored as text.
_READ_BACK = [f"{name}.csv" for name in (*TRACKLET_TABLES, "observations")]  # These growing tables get exact copies.
_Tails = dict[str, list[bytes]]
"""By file, the bytes of the newly closed nights if there are any, and then those of the open nights."""


def write_catalog(
    folder: Path,
    current: Data,
    derived_files: Callable[[Data], Mapping[str, Content]],
    closed: CatalogData | None = None,
    blocks: Sequence[Block] = (),
    *,
    overwrite: bool,
    source: Path | None = None,
) -> list[Block]:
    """Keep the folder's `blocks`, add the newly `closed` nights as another, and write the `current` rows after them.

    `derived_files` makes the files that are never read back, such as the report. All the blocks are returned.
    `source` is the folder of the catalogue that this one was made from, to which an undo returns.
    """
    rewritten = {
        "objects.csv": table_bytes(current.objects),
        "retired.csv": table_bytes(current.retired),
        "decisions.csv": table_bytes(current.decisions),
        "withdrawn.csv": table_bytes(current.withdrawn),
        "stations.csv": stations_csv(current.observations.stations).encode(),
    }
    tails, ledger = _tails(current, closed, blocks)
    retained = {file: end_of(blocks, file) for file in tails}
    sizes = _sizes(retained, tails)
    retained[exact.EXACT_FILE], tails[exact.EXACT_FILE], sections = _exact_copies(folder, blocks, tails, rewritten)
    for file, journal in current.journals.items():
        retained[file] = journal.unread
        tails[file] = [journal.extended(pd.DataFrame()).content]
    files: dict[str, Content] = {file: partial(_write_parts, parts) for file, parts in tails.items()}
    files |= {**rewritten, **derived_files(with_omitted(current, ledger))}
    if source:
        undo = partial(write_undo_record, source, retained, _sizes(retained, tails))
        # Another folder is read at once, so that no run waits for one lock while it holds a second.
        files[UNDO_FILE] = undo if source.resolve() == folder.resolve() else content_bytes(undo)
    if current.wanders:
        files[HISTORY_FILE] = partial(write_histories, current.wanders)
    record = {
        "catalog_version": CATALOG_VERSION,
        "points": len(current.observations.table) + rows_in(ledger, "observations"),
        "settings": current.settings,
        "inputs": dict(current.observations.inputs),
        "summary": current.figures | {"notes": current.observations.notes},
        **ledger_record(ledger, sizes),
        **sections,
    }
    write_results(folder, "catalog", files, record, overwrite=overwrite, retained=retained)
    return ledger


def _tails(current: CatalogData, closed: CatalogData | None, blocks: Sequence[Block]) -> tuple[_Tails, list[Block]]:
    """What follows the `blocks` in each growing file, and all the blocks."""
    if closed and closed.observations.table.empty:
        closed = None
    open_tables = _growing_tables(current)
    closed_tables = _growing_tables(closed) if closed else {name: table[:0] for name, table in open_tables.items()}
    tails: _Tails = {}
    for name, table in open_tables.items():
        columns = list(dict.fromkeys([*table, *closed_tables[name]]))
        new_block = table_bytes(closed_tables[name].reindex(columns=columns), heading=not blocks)
        tails[f"{name}.csv"] = [new_block, table_bytes(table.reindex(columns=columns), heading=False)]
    if blocks or closed:
        tails[SEGMENTS_FILE] = [pack_histories(closed.wanders if closed else {}), b""]
        tails[NAMES_FILE] = [name_hashes(closed_tables["observations"]["tracklet"].unique()), b""]
    if not closed:
        return {file: [b"".join(parts)] for file, parts in tails.items()}, list(blocks)
    rows = {name: len(table) for name, table in closed_tables.items()}
    ends = {file: end_of(blocks, file) + len(new_block) for file, (new_block, _) in tails.items()}
    return tails, [*blocks, Block(_until_s(closed, current), rows, ends)]


def _sizes(retained: Mapping[str, int], tails: _Tails) -> dict[str, int]:
    return {file: retained[file] + sum(map(len, parts)) for file, parts in tails.items()}


def _write_parts(parts: list[bytes], file: BinaryIO) -> None:
    """The parts are given up once they are written, which makes room for the force histories."""
    file.writelines(parts)
    parts.clear()


def _exact_copies(
    folder: Path, blocks: Sequence[Block], tails: _Tails, rewritten: dict[str, bytes]
) -> tuple[int, list[bytes], dict[str, Any]]:
    """How many bytes of the exact copies stay, the bytes that follow them, and their record for `run.json`.

    Each of the `blocks` keeps its section. Those that an earlier release closed have none, and get one now.
    """
    kept = []
    if blocks:
        with opened(folder) as run:
            kept = exact.read_sections(run, folder / RUN_FILE)[: len(blocks)]
    uncopied = [
        {file: bytes_between(folder / file, end_of(blocks[:number], file), block.ends[file]) for file in _READ_BACK}
        for number, block in enumerate(blocks)
        if number >= len(kept)
    ]
    copied = [tails[file] for file in _READ_BACK]
    additions = [dict(zip(_READ_BACK, parts, strict=True)) for parts in zip(*copied, strict=True)]
    additions[-1] |= rewritten
    copies, sections = exact.packed(kept, [*uncopied, *additions])
    return kept[-1].end if kept else 0, [copies], sections


def reusable_blocks(
    folder: Path, blocks: Sequence[Block], earlier: CatalogData, current: CatalogData
) -> Sequence[Block]:
    """The leading blocks that need not be written again.

    None is reusable if a table has gained a column. If an object is retired that has more tracklets than the open
    nights of the `earlier` catalogue hold, the blocks since its start have its name.
    """
    headings = with_rows(replace(current, wanders={}), {}, current.observations.table.head(1))
    for name, table in _growing_tables(headings).items():
        end = end_of(blocks, f"{name}.csv")
        if list(read_table(folder / f"{name}.csv", end, end)) != list(table):
            return ()
    retired = earlier.objects[earlier.objects["object"].isin(current.retired["object"])]
    open_counts = earlier.members["object"].value_counts().reindex(retired["object"], fill_value=0).to_numpy()
    for first_utc in retired["first_utc"][retired["tracklets"] > open_counts]:
        blocks = blocks_before(blocks, parse_utc(first_utc) - _ROUNDING_S)
    return blocks


def _growing_tables(catalog: CatalogData) -> dict[str, pd.DataFrame]:
    """The tables that gain rows with each night, and so are stored in blocks."""
    return {name: getattr(catalog, name) for name in TRACKLET_TABLES} | {
        "burns": burns_table(catalog.wanders),
        "forces": forces_table(catalog.wanders),
        "observations": stored_points(catalog.observations),
    }


def _until_s(closed: CatalogData, current: CatalogData) -> float:
    """The latest time that a block bears on. An object's closed segments reach to its first open one."""
    boundaries = [current.wanders[name].times_s[0] for name in closed.wanders if name in current.wanders]
    return float(max([closed.observations.table["time_s"].max(), *boundaries]))
