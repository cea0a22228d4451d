"""Orbits for objects whose observations are known: the `fit` command."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from orekit_iod.constants import ARCSEC
from orekit_iod.core.errors import InputError, require_choice
from orekit_iod.core.forces import PRESETS, ForceModel
from orekit_iod.core.observations import Observations, find_label, unified_labels
from orekit_iod.core.orbit import Orbit, orbit_table
from orekit_iod.core.parallel import Pool, Progress
from orekit_iod.core.time import format_utc
from orekit_iod.core.words import listing
from orekit_iod.fitting.arc import Arc
from orekit_iod.fitting.batch import Attempt, ObjectFit, attempted, finished, reattempted, with_burns
from orekit_iod.fitting.priors import Prior, for_foils
from orekit_iod.fitting.residuals import ANGLES, OUTLIER_SIGMA, check_outlier_sigma, rms
from orekit_iod.fitting.stations import estimate_station_errors
from orekit_iod.formats.text.files import quoted
from orekit_iod.iod.first_orbit import ANY_ORBIT, first_orbit
from orekit_iod.products.references import Reference, References
from orekit_iod.products.sources import Paths, as_paths, read_references
from orekit_iod.propagation import almanac, compiled_stand_in, make_propagator
from orekit_iod.propagation.orekit import OREKIT_PROPAGATORS
from orekit_iod.results.fit import Fit
from orekit_iod.results.folder import read_results
from orekit_iod.results.wander import behaviour_columns
from orekit_iod.tracklets.errors import StationErrors
from orekit_iod.tracklets.preparation import prepare_tracklets

log = logging.getLogger(__name__)
UNNAMED = "unnamed"
BIASES = {"radec": ("ra", "dec"), "azel": ("azimuth", "elevation"), "clock": ("clock",)}
_LEAST_OBJECTS = 3  # with fewer, one object's burn could not be told from an error of its station
_BIAS_COLUMNS = ["object", "station", "bias", "value", "sigma", "unit"]
Initial: TypeAlias = Paths | Orbit | Mapping[str, Orbit] | None


def fit(
    observations: Observations,
    initial: Initial = None,
    *,
    object: str | None = None,
    propagator: str = "numerical",
    forces: ForceModel | str = "default",
    amr_m2_kg: float | None = None,
    amr_sigma_m2_kg: float | None = None,
    biases: Iterable[str] = (),
    bias_stations: Iterable[str] = (),
    use_rates: bool = True,
    outlier_sigma: float = OUTLIER_SIGMA,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Fit:
    """An orbit for each labelled object, or for all the observations as one if none has a label.

    `initial` is a TLE, OMM, OPM, OEM, CPF or SP3 file, a result folder, or orbits; without one, a first orbit is found.
    `object` picks one object, of the observations or of `initial`. `forces` may be `default` or `precise`. `biases`
    may hold `clock` and one of `radec` and `azel`, which are solved for at `bias_stations`, by default at all.
    `amr_m2_kg` holds the area-to-mass ratio constant or, with `amr_sigma_m2_kg`, says what is known of its mean.
    """
    require_choice("propagator for a fit", propagator, OREKIT_PROPAGATORS)
    if isinstance(forces, str):
        forces = PRESETS[require_choice("force preset", forces, PRESETS)]
    check_outlier_sigma(outlier_sigma)
    prior = _prior(amr_m2_kg, amr_sigma_m2_kg) if forces.radiation_pressure else _prior(0.0, 0.0)
    biases, bias_stations = ([names] if isinstance(names, str) else list(names) for names in (biases, bias_stations))
    kinds = _bias_kinds(biases, bias_stations, observations)
    groups, notes = _by_object(_labelled(observations.table, initial), object)
    almanac.check_coverage(observations.table["time_s"].min(), observations.table["time_s"].max())
    final = make_propagator(propagator, forces)
    quick = make_propagator("compiled", compiled_stand_in(forces))
    groups, starts, inputs = _starts(groups, initial)

    stated = StationErrors.stated(observations.stations)

    def begun(name: str) -> tuple[Arc, Attempt]:
        rows = groups[name].assign(object=name)
        stations = [station for station in rows["station"].unique() if station in bias_stations or not bias_stations]
        unknown = tuple((station, kind) for station in stations for kind in kinds)
        arc = Arc(rows, stated, quick, prior, unknown, use_rates, outlier_sigma)
        return arc, attempted(arc, starts.get(name), first_orbit)

    pool = Pool(workers, progress)
    attempts = pool.map(begun, list(groups), "Finding orbits")
    errors = _station_errors(attempts, stated, pool)

    def ended(task: tuple[Arc, Attempt]) -> tuple[Arc, ObjectFit]:
        arc, attempt = task
        if any(map(errors.corrections, arc.rows["station"].unique())):
            arc = arc.with_errors(errors)
            attempt = reattempted(arc, attempt, first_orbit)
        arc = replace(arc, errors=replace(arc.errors, unproven_offset_arcsec=errors.unproven_offset_arcsec))
        return arc, finished(arc, with_burns(arc, attempt), final)

    results = dict(zip(groups, pool.map(ended, attempts, "Fitting"), strict=True))
    settings = {
        "propagator": propagator,
        "forces": asdict(forces),
        "object": object,
        "amr_m2_kg": amr_m2_kg,
        "amr_sigma_m2_kg": amr_sigma_m2_kg,
        "biases": biases,
        "bias_stations": bias_stations,
        "use_rates": use_rates,
        "outlier_sigma": outlier_sigma,
    }
    record = {"settings": settings, "inputs": {**observations.inputs, **inputs}, "notes": [*observations.notes, *notes]}
    wanders = {name: found.orbit.wander for name, (_, found) in results.items() if found.orbit and found.orbit.wander}
    stations = errors.table()
    stations = stations[stations["station"].isin(observations.table["station"])].reset_index(drop=True)
    return Fit(_object_table(results), _residual_table(results), _bias_table(results), record, wanders, stations)


def _station_errors(attempts: list[tuple[Arc, Attempt]], stated: StationErrors, pool: Pool) -> StationErrors:
    """From all of each object's tracklets, since those that were left out may be what shows a station's error."""
    found = [(arc, attempt.solution) for arc, attempt in attempts if attempt.solution and attempt.solution.smoothed]
    if len(found) < _LEAST_OBJECTS:
        return stated
    rows = pd.concat([arc.rows for arc, _ in found], ignore_index=True)
    tracklets = prepare_tracklets(Observations(rows, stated.stations))
    groups = tracklets.table.groupby("object").indices
    arcs = [(groups.get(arc.rows["object"].iloc[0], []), solution.pieces) for arc, solution in found]
    arc = found[0][0]
    errors = estimate_station_errors(
        tracklets, stated.stations, arcs, for_foils(arc.prior), arc.propagator.forces, pool
    )
    if any(arc.biases for arc, _ in attempts):  # these were asked for object by object
        return replace(errors, biases=0 * errors.biases, bias_covariance=0 * errors.bias_covariance)
    return errors


def _prior(amr_m2_kg: float | None, sigma: float | None) -> Prior:
    prior = Prior.for_amr(ANY_ORBIT, amr_m2_kg)
    if sigma is not None and not 0 <= sigma <= 200:
        raise InputError(f"{sigma:g} is no sigma of an area-to-mass ratio.", "Give a value from 0 to 200 m²/kg.")
    prior = prior if sigma is None else replace(prior, amr_sigma_m2_kg=sigma)
    return replace(prior, wanders=prior.amr_sigma_m2_kg > 0)


def _bias_kinds(biases: list[str], stations: list[str], observations: Observations) -> list[str]:
    kinds = [kind for name in dict.fromkeys(biases) for kind in BIASES[require_choice("bias", name, BIASES)]]
    if "ra" in kinds and "azimuth" in kinds:
        raise InputError("radec and azel biases cannot be told apart.", "Choose the one that suits the mount.")
    if stations and not kinds:
        raise InputError("--bias-station names a station, but no bias is asked for.", "Add --bias.")
    for name in stations:
        require_choice("observing station", name, observations.table["station"].unique())
    return kinds


def _labelled(table: pd.DataFrame, initial: Initial) -> pd.DataFrame:
    """The table, with a catalogue among the initial orbits saying which object each of its tracklets belongs to."""
    if initial is None or isinstance(initial, Orbit | Mapping):
        return table
    for folder in filter(Path.is_dir, as_paths(initial)):
        members = read_results(folder, "members.csv")[1].get("members.csv")
        if members is not None and {"tracklet", "object"} <= set(members):
            owners = table["tracklet"].map(dict(zip(members["tracklet"], members["object"], strict=True)))
            table = table.assign(object=owners.fillna(table["object"]))
    return table


def _by_object(table: pd.DataFrame, chosen: str | None) -> tuple[dict[str, pd.DataFrame], list[str]]:
    groups = dict(iter(table.groupby(unified_labels(table["object"]), sort=False)))
    chosen = chosen and find_label(chosen, groups)
    if list(groups) == [""]:
        return {chosen or "": table}, []
    unlabelled = groups.pop("", [])
    if chosen:
        if chosen not in groups:
            raise InputError(
                f"no observation is of {quoted(chosen)}.", f"Choose one such as {quoted(next(iter(groups)))}."
            )
        return {chosen: groups[chosen]}, []
    notes = [f"{len(unlabelled)} points name no object and are left out."] * bool(len(unlabelled))
    for note in notes:
        log.warning(note)
    return groups, notes


def _starts(
    groups: dict[str, pd.DataFrame], initial: Initial
) -> tuple[dict[str, pd.DataFrame], dict[str, Orbit], dict[str, str]]:
    """The groups, each now with a name; the starting orbits of those that have one; and the files read."""
    only = next(iter(groups)) if len(groups) == 1 else None
    inputs = {}
    name_if_none = UNNAMED
    starts: dict[str, Orbit] = {}
    if isinstance(initial, Orbit | Mapping):
        starts = dict.fromkeys(groups, initial) if isinstance(initial, Orbit) else dict(initial)
        starts = {find_label(name, groups): orbit for name, orbit in starts.items()}
        if only is not None and len(starts) == 1:
            starts = {only: next(iter(starts.values()))}
    elif initial is not None:
        references = read_references(initial)
        inputs = references.inputs
        found = {name: references.find(name) or _best_pair(references, groups[name]) for name in groups}
        if only is not None and len(references.objects) == 1:
            found = {only: references.objects[0]}
            name_if_none = references.objects[0].name
        starts = {name: item.orbit_near(groups[name]["time_s"].median()) for name, item in found.items() if item}
        if not starts:
            raise InputError(
                f"this file holds {len(references.objects)} objects, and the observations name none of them.",
                f"Label the observations, or add --object, with one of: {listing(references.names)}.",
                references.objects[0].path,
            )
    if initial is not None and (missing := [name for name in groups if name not in starts]):
        log.warning(
            f"{len(missing)} objects, such as {quoted(missing[0])}, have no initial orbit; one is searched for."
        )
    groups = {name or name_if_none: rows for name, rows in groups.items()}
    return groups, {name or name_if_none: orbit for name, orbit in starts.items()}, inputs


def _best_pair(references: References, rows: pd.DataFrame) -> Reference | None:
    """Of the orbits that `correlate` found for pairs of these tracklets, the one from the two furthest apart."""
    times = rows.groupby("tracklet")["time_s"].first().to_dict()
    gaps = {}
    for item in references.objects:
        first, _, second = item.name.partition("+")
        if first in times and second in times:
            gaps[item] = abs(times[second] - times[first])
    return max(gaps, key=gaps.__getitem__, default=None)


def _object_table(results: dict[str, tuple[Arc, ObjectFit]]) -> pd.DataFrame:
    counts = []
    details = []
    orbits = {}
    spreads = []
    for index, (name, (arc, result)) in enumerate(results.items()):
        used = arc.rows
        if result.orbit and result.residuals is not None:
            used = result.residuals[~result.residuals["outlier"]]
            orbits[index] = result.orbit
            spreads.append(rms(used))
        first, last = format_utc([arc.times_s.min(), arc.times_s.max()])
        counts.append({"object": name, "tracklets": used["tracklet"].nunique()})
        details.append(
            {
                "fitted": result.orbit is not None,
                "reason": result.reason,
                "flags": "; ".join(result.flags),
                "points": len(used),
                "outliers": len(arc.rows) - len(used),
                "first_utc": first,
                "last_utc": last,
                "noise_factor": result.noise_factor,
                "iterations": result.iterations,
            }
        )
    columns = orbit_table(list(orbits.values()), spreads).set_axis(list(orbits))
    covariance = columns.filter(like="cov_")
    behaviours = behaviour_columns(list(orbits.values())).set_axis(list(orbits))
    parts = [columns.drop(columns=covariance.columns), pd.DataFrame(details), behaviours, covariance]
    return pd.DataFrame(counts).join(parts)


def _residual_table(results: dict[str, tuple[Arc, ObjectFit]]) -> pd.DataFrame:
    tables = [
        result.residuals.join(arc.rows[["file", "line"]])
        for arc, result in results.values()
        if result.residuals is not None
    ]
    empty = pd.DataFrame(columns=["tracklet", "time_utc", *ANGLES, "object", "outlier"]).astype({"outlier": bool})
    return pd.concat(tables, ignore_index=True) if tables else empty


def _bias_table(results: dict[str, tuple[Arc, ObjectFit]]) -> pd.DataFrame:
    rows = [
        (
            name,
            station,
            kind,
            *np.divide(figures, 1 if kind == "clock" else ARCSEC),
            "s" if kind == "clock" else "arcsec",
        )
        for name, (arc, result) in results.items()
        for (station, kind), figures in zip(arc.biases, result.biases, strict=False)
    ]
    return pd.DataFrame(rows, columns=_BIAS_COLUMNS)
