"""A catalogue, and the folder that stores it."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from orekit_iod.core.errors import InputError
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.observations import Observations
from orekit_iod.core.orbit import COVARIANCE_COLUMNS, STATE_COLUMNS, Orbit, orbit_in_row
from orekit_iod.core.region import Region
from orekit_iod.core.time import parse_utc
from orekit_iod.core.wander import BEHAVIOURS, Wander
from orekit_iod.formats.observations.stations import read_stations, stations_csv
from orekit_iod.formats.text.output import Content
from orekit_iod.propagation.trajectories import Trajectory
from orekit_iod.results.folder import RUN_FILE, locked, read_results, write_results
from orekit_iod.results.wander import burns_table, forces_table, read_wanders, wander_files, with_wanders
from orekit_iod.tracklets.errors import StationErrors

CATALOG_VERSION = 2  # adds the stations' errors, the evidence, and `format_version` 2's wandering pushes
STORED_TIME = "tt_since_j2000_s"  # beside `time_utc`, which is rounded and depends on the table of leap seconds
_ORBIT_NUMBERS = [*STATE_COLUMNS, "amr_m2_kg", "amr_sigma_m2_kg", "rms_arcsec", "p_value", *COVARIANCE_COLUMNS]
_POINT_NUMBERS = [STORED_TIME, "ra_deg", "dec_deg", "sigma_arcsec"]
_NEEDED = {
    "objects": ["object", "tracklets", "epoch_utc", "flags", "follows", *_ORBIT_NUMBERS],
    "members": ["tracklet", "object"],
    "unlinked": ["tracklet", "group", "log_likelihood_ratio"],
    "residuals": [],
    "set_aside": ["tracklet", "reason"],
    "retired": ["object", "successor"],
    "observations": ["tracklet", "station", "object", *_POINT_NUMBERS],
}
_TEXTS = (
    "follows",
    "may_follow",
    "behaviour",
    "nearest_object",
    "successor",
    "match",
    "designator",
    "candidates",
    "corrections",
)
_RESTORE = "Restore the catalogue from a copy, or build it again from the observations."


@dataclass(frozen=True, eq=False)
class Catalog:
    """The outcome of `catalog`. Each table is saved as the CSV file of its name.

    `objects` has a row for each orbit, `members` for each linked tracklet and `residuals` for each of their points.
    `unlinked` lists the other usable tracklets with their best candidates, and `set_aside` the unusable ones.
    `retired` keeps the names that an update took out of use. `observations` holds all nights so far.
    """

    objects: pd.DataFrame
    members: pd.DataFrame
    unlinked: pd.DataFrame
    residuals: pd.DataFrame
    set_aside: pd.DataFrame
    retired: pd.DataFrame
    observations: Observations
    settings: dict[str, Any]
    figures: dict[str, Any] = field(default_factory=dict)
    wanders: Mapping[str, Wander] = field(default_factory=dict, repr=False)

    @property
    def forces(self) -> pd.DataFrame:
        """The push of sunlight on each tumbling object over time."""
        return forces_table(self.wanders)

    @property
    def burns(self) -> pd.DataFrame:
        """Each object's impulses, or the sums of its low thrust."""
        return burns_table(self.wanders)

    @property
    def changes(self) -> pd.DataFrame:
        """The objects that the last update found to be `new`, `lost`, `recovered` or `manoeuvred`."""
        rows = [(name, kind) for kind, names in self.figures.get("changes", {}).items() for name in names]
        return pd.DataFrame(rows, columns=["object", "change"], dtype=str)

    @property
    def station_errors(self) -> pd.DataFrame:
        """Each station's noise, shared errors and biases, as the objects show them."""
        return StationErrors.from_record(self.figures.get("station_errors"), self.observations.stations).table()

    @property
    def orbits(self) -> dict[str, Orbit]:
        return with_wanders({row["object"]: orbit_in_row(row) for _, row in self.objects.iterrows()}, self.wanders)

    def trajectories(self) -> dict[str, Trajectory]:
        dynamics = ForceModel(**self.settings["forces"]), self.settings["propagator"]
        return {name: Trajectory.fitted(orbit, *dynamics) for name, orbit in self.orbits.items()}

    def summary(self) -> str:
        objects = self.objects
        figures = self.figures
        counts = len(self.members), len(self.unlinked), len(self.set_aside)
        lines = [
            f"{sum(counts):,} tracklets: {counts[0]:,} linked, {counts[1]:,} unlinked, {counts[2]:,} set aside",
            f"{len(objects):,} objects of {self.settings['min_tracklets']} or more tracklets",
        ]
        if len(objects):
            light = clearly_light(objects).sum()
            lines[-1] += f", {light:,} clearly above 0.5 m²/kg"
            behaviours = Counter(wander.behaviour for wander in self.wanders.values())
            lines[-1] += "".join(f", {behaviours[name]:,} {name}" for name in BEHAVIOURS[1:] if behaviours[name])
            lines[-1] += f'; median residual {objects["rms_arcsec"].median():.2f}"'
        elif counts[1]:
            lines.append("Add nights with --update, or try a lower --min-tracklets or another --region.")
        if "new_tracklets" in figures:
            lines.append(
                f"This update: {figures['new_tracklets']:,} new tracklets, {figures['new_objects']:,} new objects, "
                f"{figures['changed_objects']:,} changed, {figures['retired_objects']:,} retired"
            )
            kinds = self.changes["change"].value_counts(sort=False).drop("new", errors="ignore")
            lines[-1] += "".join(f", {count:,} {kind}" for kind, count in kinds.items())
        if flags := objects["flags"].str.split("; ").explode().loc[lambda flag: flag != ""].value_counts().to_dict():
            lines.append("Flagged: " + ", ".join(f"{count:,} {flag}" for flag, count in flags.items()))
        if "match" in objects:
            matches = objects["match"].replace("", "not compared").value_counts()
            lines.append("Against the element sets: " + ", ".join(f"{n:,} {kind}" for kind, n in matches.items()))
        return "\n".join(lines)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write the tables, the observations and stations that an update needs, `report.html` and `run.json`."""
        from orekit_iod.report.runs import catalog_page

        files: dict[str, Content] = {f"{name}.csv": getattr(self, name) for name in _NEEDED}
        files["observations.csv"] = self.observations.to_frame().assign(**{STORED_TIME: self.observations.table.time_s})
        files["stations.csv"] = stations_csv(self.observations.stations)
        files["station_errors.csv"] = self.station_errors
        files["changes.csv"] = self.changes
        files |= wander_files(self.wanders)
        tables = {name.removesuffix(".csv"): content for name, content in files.items()}
        files["report.html"] = catalog_page(self.summary(), self.observations, tables, self.settings, self.wanders)
        record = {
            "catalog_version": CATALOG_VERSION,
            "points": len(self.observations.table),
            "settings": self.settings,
            "inputs": dict(self.observations.inputs),
            "summary": self.figures | {"notes": self.observations.notes},
        }
        write_results(folder, "catalog", files, record, overwrite=overwrite)


def clearly_light(objects: pd.DataFrame) -> "pd.Series":
    return objects["amr_m2_kg"] - 3 * objects["amr_sigma_m2_kg"] > 0.5


def read_catalog(folder: str | Path) -> Catalog:
    """The catalogue in a folder that this or any earlier release wrote."""
    folder = Path(folder)
    run, _ = read_results(folder)
    if run.get("command") != "catalog":
        raise InputError("this folder holds no catalogue.", "Name one that `orekit-iod catalog` wrote.", folder)
    with locked(folder):
        run, files = read_results(folder, *(f"{name}.csv" for name in _NEEDED))
        settings = _settings(run, folder / RUN_FILE)
        stations = read_stations(folder / "stations.csv")
        wanders = read_wanders(folder, run["files"])
    tables = {name: _checked(files.get(f"{name}.csv"), name, folder) for name in _NEEDED}
    points = tables.pop("observations").rename(columns={STORED_TIME: "time_s"})
    points = points.drop(columns="time_utc", errors="ignore").assign(file="", line=0)
    members = tables["members"]
    names = tables["objects"]["object"]
    sizes = members["object"].value_counts()
    for file, sound in (
        ("observations.csv", points["station"].isin(list(stations)).all()),
        ("observations.csv", len(points) == run.get("points")),
        ("members.csv", members["tracklet"].is_unique and members["tracklet"].isin(points["tracklet"]).all()),
        (
            "objects.csv",
            names.is_unique and sizes.to_dict() == dict(zip(names, tables["objects"].tracklets, strict=True)),
        ),
    ):
        if not sound:
            raise InputError("this table does not agree with the rest of the catalogue.", _RESTORE, folder / file)
    points = points.assign(order=points["tracklet"].factorize()[0]).sort_values(["order", "time_s"], ignore_index=True)
    figures = dict(run.get("summary", {}))
    observations = Observations(
        points.drop(columns="order"), stations, run.get("inputs", {}), tuple(figures.pop("notes", ()))
    )
    return Catalog(**tables, observations=observations, settings=settings, figures=figures, wanders=wanders)


def _settings(run: dict[str, Any], path: Path) -> dict[str, Any]:
    try:
        newer = run["catalog_version"] > CATALOG_VERSION
        if not newer:
            settings = dict(run["settings"])
            Region(**settings["region"]), ForceModel(**settings["forces"]), settings["propagator"]
            return settings | {"min_tracklets": int(settings["min_tracklets"])}
    except (KeyError, TypeError, ValueError):
        raise InputError("the catalogue's version or settings are damaged.", _RESTORE, path) from None
    cause = f"catalogue version {run['catalog_version']} is newer than this release's {CATALOG_VERSION}."
    raise InputError(cause, "Upgrade orekit-iod.", path)


def _checked(table: pd.DataFrame | None, name: str, folder: Path) -> pd.DataFrame:
    path = folder / f"{name}.csv"
    if table is None:
        raise InputError("this table is missing from the catalogue.", _RESTORE, path)
    if missing := [column for column in _NEEDED[name] if column not in table]:
        raise InputError(f"the column {missing[0]} is missing.", _RESTORE, path, 1)
    for column in (column for column in _NEEDED[name] if column in _ORBIT_NUMBERS + _POINT_NUMBERS):
        if (bad := ~np.isfinite(pd.to_numeric(table[column], errors="coerce").to_numpy(float))).any():
            raise InputError(f"{column} is not a number.", _RESTORE, path, int(np.argmax(bad)) + 2)
    for line, text in enumerate(table["epoch_utc"] if name == "objects" else (), 2):
        try:
            parse_utc(str(text))
        except InputError as error:
            raise InputError(error.cause, _RESTORE, path, line) from None
    table = table.assign(
        **{text: table[text].astype(object).fillna("").astype(str) for text in _TEXTS if text in table}
    )
    if "norad" in table:
        numbers = pd.to_numeric(table["norad"], errors="coerce")
        table["norad"] = [f"{number:05.0f}" if number >= 0 else "" for number in numbers]
    return table
