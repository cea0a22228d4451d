"""Station lists."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, fields
from os import PathLike
from typing import TypeAlias

import pandas as pd

from orekit_iod.core.station import Station
from orekit_iod.formats.cells import table_bytes, unguard
from orekit_iod.formats.text import FilePath

Stations: TypeAlias = FilePath | pd.DataFrame | Station | Iterable[Station] | Mapping[str, Station]


def read_stations(source: Stations, *, encoding: str | None = None) -> dict[str, Station]:
    """Stations by name, from a file, a DataFrame in the same columns, or `Station` values."""
    if isinstance(source, str | PathLike):
        source = pd.read_csv(source, dtype={"station": str}, keep_default_na=False)
    if isinstance(source, pd.DataFrame):
        table = source.assign(name=unguard(source["station"].astype(str)))
        names = [field.name for field in fields(Station) if field.name in table]
        source = [Station(**row) for row in table[names].to_dict("records")]
    if isinstance(source, Station):
        source = [source]
    return {station.name: station for station in (source.values() if isinstance(source, Mapping) else source)}


def stations_csv(stations: Stations) -> str:
    """The text of a stations file."""
    table = pd.DataFrame([asdict(station) for station in read_stations(stations).values()])
    return table_bytes(table.rename(columns={"name": "station"})).decode()
