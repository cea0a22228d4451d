"""Checking a telescope: its observations against a reference orbit."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from orekit_iod.constants import ARCSEC
from orekit_iod.core.angles import apparent_directions, on_sky
from orekit_iod.core.arguments import takes_units
from orekit_iod.core.arrays import Floats
from orekit_iod.core.errors import InputError
from orekit_iod.core.failures import map_objects
from orekit_iod.core.observations import Observations
from orekit_iod.core.orbit import orbit_axes
from orekit_iod.core.parallel import Pool
from orekit_iod.core.station import Station, night_of
from orekit_iod.core.words import counted, listing
from orekit_iod.fitting.residuals import ANGLES, RATES, residual_table, rms, statistics, tracklet_statistics
from orekit_iod.formats.observations.conventions import aberration_shift
from orekit_iod.formats.text.files import FilePath, quoted
from orekit_iod.formats.text.output import Content
from orekit_iod.kernels.layout import POSITION
from orekit_iod.products.any_orbits import AnyOrbits, read_any_orbits
from orekit_iod.products.calibration import UNKNOWN, calibrate, calibration_lines
from orekit_iod.products.identification import matches_of
from orekit_iod.products.offset_likelihood import TrackletMeans
from orekit_iod.products.references import Reference, References, warn_of_old_elements, warned
from orekit_iod.propagation import almanac
from orekit_iod.results.display import Displayed
from orekit_iod.storage.folder import write_results
from orekit_iod.tracklets.sightlines import Sites, observed_directions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WRONG_OBJECT_ARCSEC = 1800.0  # half a degree is far more than a telescope's error or a fresh TLE's
_SHOWN_STATIONS = 10
_FIRST_NIGHT = np.datetime64("2000-01-01")
_ABERRATION_HINTS = {
    "uncorrected": 'look like uncorrected annual aberration: correcting it would leave {:.2f}". '
    "Set the station's aberration to uncorrected, or add --aberration uncorrected.",
    "twice corrected": 'look like annual aberration corrected twice: undoing one correction would leave {:.2f}". '
    "Set the station's aberration to corrected or, if it is, look for the second correction at the observatory.",
}
_MOST_LEFT = 1 / 4  # of the mean square residual: correcting a real mistake must at least halve the RMS
_LEAST_TRACKLETS = 3  # An offset of the clock may fit fewer by chance.
# This position sigma is 1" at GEO. A TLE, or the forecast of an object that may manoeuvre, has a larger one.
_PRECISE_M = 200.0


@dataclass(frozen=True, eq=False)
class Validation(Displayed):
    """Residuals, observed minus computed: by point, tracklet, station and object. `hints` say what they suggest.

    `stations` and `nights` hold the clock and pointing offsets, and `steps` their changes from one night to the next.
    """

    _shown = ("stations",)
    residuals: pd.DataFrame
    tracklets: pd.DataFrame
    stations: pd.DataFrame
    hints: tuple[str, ...]
    record: Mapping[str, Any]
    nights: pd.DataFrame = field(default_factory=pd.DataFrame)
    steps: pd.DataFrame = field(default_factory=pd.DataFrame)
    objects: pd.DataFrame = field(default_factory=pd.DataFrame)

    def summary(self) -> str:
        objects = self.residuals["object"].unique()
        against = objects[0] if len(objects) == 1 else f"{len(objects)} objects"
        lines = [
            f"{counted(len(self.residuals), 'point')} in {counted(len(self.tracklets), 'tracklet')} against {against}."
        ]
        for row in self.stations.head(_SHOWN_STATIONS).itertuples():
            rates = "" if np.isnan(row.rms_rate_arcsec_s) else f'; rates {row.rms_rate_arcsec_s:.3f}"/s RMS'
            lines += [
                f'{row.station}: mean {row.mean_dra_cosdec_arcsec:+.2f}" in RA·cos Dec, {row.mean_ddec_arcsec:+.2f}" '
                f'in Dec; {row.rms_arcsec:.2f}" RMS, {row.scatter_arcsec:.2f}" about the mean{rates}.',
            ]
            if len(self.nights):
                lines += [
                    f"  {line}" for line in calibration_lines(row, self.steps[self.steps["station"] == row.station])
                ]
        if len(self.stations) > _SHOWN_STATIONS:
            lines.append(f"{len(self.stations) - _SHOWN_STATIONS} more stations are in stations.csv.")
        return "\n".join(lines + [f"Hint: {hint}" for hint in self.hints])

    def figure(self) -> "Figure":
        """The residuals against time and against each other."""
        from orekit_iod.report.residuals import residual_figure

        return residual_figure(self.residuals)

    @takes_units
    def save(self, folder: FilePath, *, overwrite: bool = False) -> None:
        from orekit_iod.report.offsets import night_figure, object_figure
        from orekit_iod.report.page import png
        from orekit_iod.report.runs import validation_page

        files: dict[str, Content] = {
            "residuals.csv": self.residuals,
            "tracklets.csv": self.tracklets,
            "stations.csv": self.stations,
            "nights.csv": self.nights,
            "steps.csv": self.steps,
            "by_object.csv": self.objects,
            "residuals.png": png(self.figure()),
        }
        if len(self.nights):
            files["nights.png"] = png(night_figure(self.nights))
            files["by_object.png"] = png(object_figure(self.objects))
        files["report.html"] = validation_page(self.summary(), files, self.record)
        summary = {"points": len(self.residuals), "rms_arcsec": rms(self.residuals), "hints": self.hints}
        write_results(folder, "validate", files, {**self.record, "summary": summary}, overwrite=overwrite)


@takes_units
def validate(observations: Observations, reference: AnyOrbits, *, object: str | None = None) -> Validation:
    """Residuals of observations from the orbits in one or more TLE, OMM, CPF, SP3 or OEM files, or from our own.

    Where those hold several objects, `object` or else the observations' own labels say which is meant, and
    `identify` names the tracklets that have no label. Each station's clock and pointing offsets are solved together,
    for all nights and for each.
    """
    references = read_any_orbits(reference)
    if opm := next((item for item in references.objects if item.kind == "OPM"), None):
        raise InputError(
            "an OPM holds one state, and a reference for observations is never extrapolated.",
            "Give a TLE, OMM, CPF, SP3 or OEM. An OPM can start a fit, with --initial.",
            opm.path,
        )
    almanac.check_coverage(observations.table["time_s"].min(), observations.table["time_s"].max())
    notes: list[str] = []
    if object is None and len(references.objects) > 1:
        observations, notes = _identified(observations, references)
    rows = observations.table
    chosen, left_out = _assign(observations, references, object)
    notes += left_out
    times_of = {label: own.to_numpy() for label, own in rows.groupby("object")["time_s"] if label in chosen}
    states_of, failures = map_objects(Pool(1), lambda label: _sampled(chosen[label], times_of[label]), times_of)
    rows = rows[rows["object"].isin(states_of)].reset_index(drop=True)
    sites = Sites.of(rows, observations.stations)
    times = rows["time_s"].to_numpy()
    states = np.empty((len(rows), 6))
    sigmas_m = np.empty((len(rows), 3))
    for label, own in rows.groupby("object").indices.items():
        states[own], sigmas_m[own] = states_of[label]
    notes += failures + warn_of_old_elements((chosen[label], times_of[label]) for label in states_of)
    rows = rows.assign(object=rows["object"].map({label: item.name for label, item in chosen.items()}))
    directions, rates = sites.sight(states)
    residuals = residual_table(rows, sites, directions, rates)
    tracklets = tracklet_statistics(residuals, rows["time_s"])
    aberration = on_sky(observed_directions(rows), aberration_shift(times)) / ARCSEC
    stations, hinted = _diagnose(residuals, tracklets, aberration)

    ranges_m = np.linalg.norm((states - sites.states)[:, :3], axis=1)
    shifts = on_sky(directions[:, None], orbit_axes(states) * (sigmas_m / ranges_m[:, None])[..., None])
    motion = np.hstack([on_sky(directions, rates), shifts.mT.reshape(-1, 6)]) / ARCSEC
    points = residuals.assign(time_s=times, precise=np.linalg.norm(sigmas_m, axis=1) < _PRECISE_M)
    offsets, nights, steps, outliers = _calibrate(points, motion, observations.stations)
    stations = stations.join(offsets, on="station")
    stations.insert(stations.columns.get_loc("time_bias_sigma_s"), "aberration_hint", stations.pop("aberration_hint"))
    for table in (stations, nights):  # Offsets do not describe the mistakes that the hints name.
        table.loc[table["station"].isin(list(hinted)), "finding"] = UNKNOWN
    hints = list(hinted.values())
    tracklets["outlier"] = tracklets["tracklet"].isin(outliers)
    if outliers:
        hints.append(
            f"the offsets leave out {counted(len(outliers), 'tracklet')} far from the others of the night "
            f"({listing(outliers, most=5)}). Check the labels and the reference."
        )
    objects = statistics(residuals, "object").reset_index()
    objects.insert(1, "tracklets", objects["object"].map(tracklets["object"].value_counts()))
    record = {"settings": {"object": object}, "inputs": {**observations.inputs, **references.inputs}}
    record["reading"] = dict(observations.options)
    record_notes = {"notes": [*observations.notes, *references.notes, *notes]}
    return Validation(residuals, tracklets, stations, tuple(hints), record | record_notes, nights, steps, objects)


def _identified(observations: Observations, references: References) -> tuple[Observations, list[str]]:
    """The observations with a label for each unlabelled tracklet that `identify` can name, and a note on that."""
    table = observations.table
    blank = (table["object"] == "").groupby(table["tracklet"]).transform("all")
    if not blank.any():
        return observations, []
    matches, notes = matches_of(replace(observations, table=table[blank].reset_index(drop=True)), references, Pool())
    labels = table["tracklet"].map(matches.set_index("tracklet")["object"]).fillna(table["object"])
    count = (matches["object"] != "").sum()
    note = f"{count:,} of {counted(len(matches), 'unlabelled tracklet')} were identified among the reference orbits."
    return replace(observations, table=table.assign(object=labels)), [*notes, warned(note)]


def _assign(
    observations: Observations, references: References, name: str | None
) -> tuple[dict[str, Reference], list[str]]:
    """The reference for each label of the observations that has one, and a note on those that have none."""
    labels = observations.table["object"].unique().tolist()
    only = references.require(name) if name else references.objects[0] if len(references.objects) == 1 else None
    chosen = {label: found for label in labels if label and not only and (found := references.find(label))}
    if only:
        chosen = {label: only for label in labels if only in references.named(label)}
        if not chosen and len(labels) == 1:
            chosen = {labels[0]: only}
    if not chosen and only:
        raise InputError(
            f"the observations are of {len(labels)} objects, and none is labelled {quoted(only.name)}.",
            "Give the observations of one object, or label them as the reference does.",
        )
    if not chosen:
        raise InputError(
            f"this reference holds {len(references.objects)} objects, and the observations name none of them.",
            f"Add --object with one of: {listing(references.names)}.{_nearest(observations, references)}",
            references.objects[0].path,
        )
    left = ~observations.table["object"].isin(chosen)
    return chosen, [warned(f"{left.sum()} points of other objects are left out.")] if left.any() else []


def _sampled(reference: Reference, times_s: Floats) -> tuple[Floats, Floats]:
    """The reference's states, and its radial, along-track and cross-track sigmas: those stated, or else usual ones."""
    states = reference.states(times_s)
    axes = orbit_axes(states)
    variances = np.einsum("nij,njk,nik->ni", axes, reference.covariances(times_s)[:, POSITION, POSITION], axes)
    return states, np.sqrt(np.where(variances > 0, variances, reference.usual_sigmas(times_s) ** 2))


def _nearest(observations: Observations, references: References) -> str:
    first = observations.table.head(1)
    observer = Sites.of(first, observations.stations).states[:, :3]
    times = first["time_s"].to_numpy()
    states = np.concatenate([item.known_states(times) for item in references.objects])
    chords = np.linalg.norm(apparent_directions(states, observer) - observed_directions(first), axis=1) / ARCSEC
    if not (chords < WRONG_OBJECT_ARCSEC).any():
        return ""
    best = int(np.nanargmin(chords))
    return f' The nearest to the first observation is {references.objects[best].name}, at {chords[best]:.1f}".'


def _diagnose(
    residuals: pd.DataFrame, tracklets: pd.DataFrame, aberration: Floats
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The table of stations and their hints, from the tracklets' means, since their points share errors."""
    points = residuals.assign(aberration_ra=aberration[:, 0], aberration_dec=aberration[:, 1])
    groups = points.groupby(["station", "tracklet"], sort=False)
    means = groups.mean(numeric_only=True)
    table = statistics(residuals, "station")
    hints = {}
    rows = []
    for station in table.index:
        own = means.loc[station]
        errors = residuals.loc[residuals["station"] == station]
        rates = (errors if RATES[0] in errors else tracklets[tracklets["station"] == station])[RATES]
        verdict, left = _aberration_verdict(own[ANGLES].to_numpy(), own[["aberration_ra", "aberration_dec"]].to_numpy())
        left_by_clock = _left_by_clock(own)
        if len(own) >= _LEAST_TRACKLETS and left_by_clock**2 < _MOST_LEFT * left**2:
            verdict = ""
        scatter = rms(errors[ANGLES] - errors[ANGLES].mean())
        rows.append((scatter, np.sqrt((rates**2).mean().mean()), verdict))
        if verdict:
            hints[station] = f"the mean residuals of {station} {_ABERRATION_HINTS[verdict].format(left)}"
            if _MOST_LEFT * left_by_clock**2 < left**2:
                hints[station] += f' Check the clock too: an offset of it would leave {left_by_clock:.2f}".'
        elif np.median(np.hypot(*own[ANGLES].to_numpy().T)) > WRONG_OBJECT_ARCSEC:
            hints[station] = f"{station} is over half a degree out. Check the object, the time zone and the site."
    columns = ["scatter_arcsec", "rms_rate_arcsec_s", "aberration_hint"]
    return table.join(pd.DataFrame(rows, table.index, columns)).reset_index(), hints


def _calibrate(
    points: pd.DataFrame, motion: Floats, stations: Mapping[str, Station]
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame, list[str]]:
    """The offsets by station and by night, their steps, and the tracklets that they leave out.

    For each point, `motion` holds the object's two rates on the sky, and then the reference's errors there (2 by 3).
    """
    found = {}
    outliers = []
    for name, own in points.groupby("station", sort=False):
        station = stations[name]
        groups = own.groupby("tracklet", sort=False)
        moving = pd.DataFrame(motion[own.index], own.index).groupby(own["tracklet"], sort=False).mean().to_numpy()
        # Points that scatter more than stated are believed less. Those that scatter less may share their errors.
        scatter = (own[ANGLES] - groups[ANGLES].transform("mean")).div(own["sigma_arcsec"], axis=0)
        excess = (scatter**2).mean(axis=1).groupby(own["tracklet"], sort=False).sum() / (groups.size() - 1).clip(1)
        noise = (own["sigma_arcsec"] ** 2).groupby(own["tracklet"], sort=False).mean() / groups.size()
        variances = (noise * max(excess.median(), 1.0)).to_numpy() + station.tracklet_sigma_arcsec**2
        days, nights = np.unique(night_of(station, groups["time_s"].mean().to_numpy()), return_inverse=True)
        objects = pd.factorize(groups["object"].first())[0]
        rates, errors = moving[:, :2], moving[:, 2:].reshape(-1, 2, 3)
        residuals = groups[ANGLES].mean().to_numpy()
        precise = groups["precise"].all().to_numpy()
        means = TrackletMeans(residuals, rates, variances, errors, nights, objects, station.night_sigma_arcsec, precise)
        found[name] = calibrate(means, (_FIRST_NIGHT + days).astype(str).tolist())
        outliers += noise.index[means.outliers].tolist()
    offsets = pd.DataFrame([item.station for item in found.values()], list(found))
    by_night = _stacked({name: item.nights for name, item in found.items()})
    return offsets, by_night, _stacked({name: item.steps for name, item in found.items()}), outliers


def _stacked(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """The stations' tables as one, with the station in the first column."""
    filled = {name: table for name, table in tables.items() if len(table)} or tables
    return pd.concat(filled, names=["station"]).reset_index("station").reset_index(drop=True)


def _left_by_clock(means: pd.DataFrame) -> float:
    """The RMS of the tracklets' means after the best offset of the clock, which at GEO can look like aberration."""
    speed, along, across = means[["speed_arcsec_s", "along_track_arcsec", "cross_track_arcsec"]].to_numpy().T
    left = along - speed * (speed @ along) / (speed @ speed)
    return float(np.sqrt((left @ left + across @ across) / (2 * len(means) - 1)))


def _aberration_verdict(residuals: Floats, aberration: Floats) -> tuple[str, float]:
    """The mistake with aberration, if any, that explains 3/4 of the mean square residual, and the RMS that remains."""
    for verdict, sign in (("uncorrected", 1), ("twice corrected", -1)):
        left = np.mean((residuals + sign * aberration) ** 2)
        if left < _MOST_LEFT * np.mean(residuals**2):
            return verdict, float(np.sqrt(left))
    return "", np.nan
