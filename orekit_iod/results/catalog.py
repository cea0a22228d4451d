"""The outcome of `catalog`, and reading it from its folder."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from orekit_iod.core.arguments import takes_units
from orekit_iod.core.force_history import BEHAVIOURS
from orekit_iod.core.forces import recorded_forces
from orekit_iod.core.orbit import Orbit, orbit_in_row
from orekit_iod.core.words import counted
from orekit_iod.formats.text.output import Content
from orekit_iod.propagation.trajectories import Trajectory
from orekit_iod.results.display import HEADLINE, Displayed
from orekit_iod.storage.catalog_data import OMITTED, CatalogData, require_whole
from orekit_iod.storage.catalog_reading import read_open_nights, with_omitted
from orekit_iod.storage.catalog_writing import write_catalog
from orekit_iod.storage.force_tables import burns_table, forces_table
from orekit_iod.storage.journals import LOG_FILE, ORBITS_FILE
from orekit_iod.storage.orbits import with_forces
from orekit_iod.tracklets.errors import StationErrors

_OPEN_ONLY = "This page shows the open nights, which the last update worked on. The CSV files have all nights."
_REPORTED = ("objects", "members", "unlinked", "residuals", "set_aside", "retired", "burns", "forces")


@dataclass(frozen=True, eq=False)
class Catalog(CatalogData, Displayed):
    """The outcome of `catalog`. Each table is saved as the CSV file of its name.

    `objects` has a row for each orbit, `members` for each linked tracklet and `residuals` for each of their points.
    `unlinked` lists the other usable tracklets with their best candidates, and `set_aside` the unusable ones.
    `retired` keeps the names that an update took out of use. `observations` holds all nights so far.
    `decisions` lists the operator's edits, and `withdrawn` has the observations that were taken out or replaced.
    A catalogue that was asked for as `recent` has all the objects, but the other rows only of the open nights.
    """

    _shown = ("objects", "object", "tracklets", "behaviour", *HEADLINE, "reduced_mag", "flags")

    @property
    def forces(self) -> pd.DataFrame:
        """The radiation-pressure coefficients of each tumbling object over time."""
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
    def history(self) -> pd.DataFrame:
        """Each object's orbit and status after every update or edit."""
        return self.journals[ORBITS_FILE].table()

    @property
    def log(self) -> pd.DataFrame:
        """What each update or edit has changed."""
        return self.journals[LOG_FILE].table()

    @property
    def station_errors(self) -> pd.DataFrame:
        """Each station's noise, shared errors and biases, as estimated from the objects' residuals."""
        return StationErrors.from_record(self.figures.get("station_errors"), self.observations.stations).table()

    @property
    def night_errors(self) -> pd.DataFrame:
        """The nights on which a station's clock was or may have been wrong, and whether they were corrected."""
        return StationErrors.from_record(self.figures.get("station_errors"), self.observations.stations).night_table()

    @property
    def orbits(self) -> dict[str, Orbit]:
        rows = self.objects.to_dict("records")
        return with_forces({row["object"]: orbit_in_row(row) for row in rows}, self.wanders, {})

    def trajectories(self) -> dict[str, Trajectory]:
        dynamics = recorded_forces(self.settings["forces"]), self.settings["propagator"]
        return {name: Trajectory.fitted(orbit, *dynamics) for name, orbit in self.orbits.items()}

    def summary(self) -> str:
        objects = self.objects
        figures = self.figures
        omitted = figures.get(OMITTED, {})
        counts = [len(getattr(self, name)) + omitted.get(name, 0) for name in ("members", "unlinked", "set_aside")]
        linked, unlinked, set_aside = counts
        short = int((objects["tracklets"] < self.settings["min_tracklets"]).sum())
        lines = [
            f"{counted(sum(counts), 'tracklet')}: {linked:,} linked, {unlinked:,} unlinked, {set_aside:,} set aside",
            f"{counted(len(objects) - short, 'object')} of {self.settings['min_tracklets']} or more tracklets",
        ]
        lines[-1] += f" and {short:,} of fewer" * bool(short)
        if len(objects):
            high_amr = clearly_high_amr(objects).sum()
            lines[-1] += f", {high_amr:,} clearly above 0.5 m²/kg"
            behaviours = Counter(history.behaviour for history in self.wanders.values())
            lines[-1] += "".join(f", {behaviours[name]:,} {name}" for name in BEHAVIOURS[1:] if behaviours[name])
            lines[-1] += f'; median residual {objects["rms_arcsec"].median():.2f}"'
        elif unlinked:
            lines.append("Add nights with --update, or try a lower --min-tracklets or another --region.")
        if "new_tracklets" in figures:
            lines.append(
                f"This update: {counted(figures['new_tracklets'], 'new tracklet')}, "
                f"{counted(figures['new_objects'], 'new object')}, "
                f"{figures['changed_objects']:,} changed, {figures['retired_objects']:,} retired"
            )
            kinds = self.changes["change"].value_counts(sort=False).drop("new", errors="ignore")
            lines[-1] += "".join(f", {count:,} {kind}" for kind, count in kinds.items())
        kinds_of_flags = objects["flags"].str.replace(r" with a perigee -?\d+ km high", "", regex=True).str.split("; ")
        if flags := kinds_of_flags.explode().loc[lambda flag: flag != ""].value_counts().to_dict():
            lines.append("Flagged: " + ", ".join(f"{count:,} {flag}" for flag, count in flags.items()))
        if "match" in objects and len(objects):
            matches = objects["match"].replace("", "not compared").value_counts()
            lines.append("Against the element sets: " + ", ".join(f"{n:,} {kind}" for kind, n in matches.items()))
        return "\n".join(lines)

    @takes_units
    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write the tables, the observations and stations that an update needs, `report.html` and `run.json`."""
        require_whole(self)
        write_catalog(Path(folder), self, derived_files, overwrite=overwrite)


@takes_units
def read_catalog(folder: str | Path, *, recent: bool = False) -> Catalog:
    """The catalogue in a folder that this or any earlier release wrote; if `recent`, without its closed nights."""
    return with_omitted(*read_open_nights(Catalog, Path(folder), math.inf if recent else -math.inf))


def derived_files(catalog: Catalog) -> dict[str, Content]:
    """The files of a catalogue's folder that are written for its users and never read back."""
    from orekit_iod.report.runs import catalog_page

    derived = {
        "station_errors": catalog.station_errors,
        "night_errors": catalog.night_errors,
        "changes": catalog.changes,
    }
    tables = {name: getattr(catalog, name) for name in _REPORTED} | derived
    observations = catalog.observations
    if OMITTED in catalog.figures:
        observations = replace(observations, notes=(*observations.notes, _OPEN_ONLY))
    page = catalog_page(catalog.summary(), observations, tables, catalog.settings, catalog.wanders)
    return {**{f"{name}.csv": table for name, table in derived.items()}, "report.html": page}


def clearly_high_amr(objects: pd.DataFrame) -> "pd.Series":
    return objects["amr_m2_kg"] - 3 * objects["amr_sigma_m2_kg"] > 0.5
