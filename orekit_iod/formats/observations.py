"""Reading observations from any of their formats, and writing them."""

from collections.abc import Iterable
from os import PathLike

import numpy as np
import pandas as pd

from orekit_iod.core.errors import InputError
from orekit_iod.core.observations import Observations
from orekit_iod.core.time import format_utc, parse_utc
from orekit_iod.formats.cells import table_bytes, unguard
from orekit_iod.formats.stations import Stations, read_stations
from orekit_iod.formats.text import FilePath, read_text

EXTRAS = ["observer_x_km", "observer_y_km", "observer_z_km", "ra_rate_arcsec_s", "dec_rate_arcsec_s"]


def read_observations(
    paths: FilePath | pd.DataFrame | Iterable[FilePath | pd.DataFrame],
    stations: Stations | None,
    *,
    aberration: str | None = None,
    gap_s: float | None = None,
    station: str | None = None,
    date_order: str | None = None,
    ra_unit: str | None = None,
    encoding: str | None = None,
    orbiting: bool = False,
) -> Observations:
    """Observations from files or DataFrames, with each station's conventions applied."""
    sites = {} if stations is None else read_stations(stations)
    parts, inputs = [], {}
    for source in [paths] if isinstance(paths, str | PathLike | pd.DataFrame) else paths:
        if isinstance(source, pd.DataFrame):
            parts.append(source.assign(file="", line=0))
            continue
        inputs[str(source)] = read_text(source).sha256
        part = pd.read_csv(source, dtype=dict.fromkeys(["tracklet", "station", "object"], str), keep_default_na=False)
        parts.append(part.assign(file=str(source), line=np.arange(len(part)) + 2))
    table = pd.concat(parts, ignore_index=True)
    table["object"] = table["object"].fillna("") if "object" in table else ""
    for name in ("tracklet", "station", "object"):
        table[name] = unguard(table[name].astype(str))
    if not orbiting and (unknown := set(table["station"]) - set(sites)):
        raise InputError(f'station "{unknown.pop()}" is not in the station list.', "Add a row for it.")
    table["time_s"] = [parse_utc(text) for text in table["time_utc"]]
    if "sigma_arcsec" not in table:
        table["sigma_arcsec"] = table["station"].map({k: site.sigma_arcsec for k, site in sites.items()}).fillna(1.0)
    columns = ["tracklet", "time_s", "ra_deg", "dec_deg", "station", "sigma_arcsec", "object", "file", "line"]
    columns += [name for name in [*EXTRAS, "rate_sigma_arcsec_s"] if name in table]
    order = np.lexsort([table["time_s"], pd.factorize(table["tracklet"])[0]])
    return Observations(table[columns].iloc[order].reset_index(drop=True), sites, inputs)


def observations_csv(observations: Observations) -> str:
    """The text of an observations CSV file."""
    return table_bytes(observations.to_frame()).decode()


def observations_tdm(observations: Observations) -> str:
    """The text of a CCSDS tracking data message in KVN, with one segment for each tracklet."""
    lines = ["CCSDS_TDM_VERS = 2.0", f"CREATION_DATE = {format_utc(observations.table['time_s'].max())[0]}"]
    lines.append("ORIGINATOR = OREKIT-IOD")
    for name, rows in observations.to_frame().groupby("tracklet", sort=False):
        lines += ["META_START", f"TRACK_ID = {name}", "TIME_SYSTEM = UTC", f"PARTICIPANT_1 = {rows.station.iloc[0]}"]
        lines += ["PARTICIPANT_2 = UNKNOWN", "MODE = SEQUENTIAL", "PATH = 2,1", "ANGLE_TYPE = RADEC"]
        lines += ["REFERENCE_FRAME = ICRF", "META_STOP", "DATA_START"]
        for row in rows.itertuples():
            lines += [f"ANGLE_1 = {row.time_utc} {row.ra_deg:.10f}", f"ANGLE_2 = {row.time_utc} {row.dec_deg:.10f}"]
        lines.append("DATA_STOP")
    return "\n".join(lines) + "\n"
