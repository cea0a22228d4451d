"""From all the tracklets of a survey to a catalogue of objects."""

import hashlib
import logging
from contextlib import nullcontext
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from orekit_iod import __version__
from orekit_iod.constants import ARCSEC
from orekit_iod.core.errors import InputError, require_choice
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.observations import Observations
from orekit_iod.core.orbit import COVARIANCE_COLUMNS
from orekit_iod.core.parallel import Pool, Progress, Scheduler
from orekit_iod.core.region import Region
from orekit_iod.fitting.priors import Prior
from orekit_iod.formats.orbits.tle import parse_element_sets
from orekit_iod.formats.text.files import read_text
from orekit_iod.iod.gates import Gates
from orekit_iod.linking import checkpoint, identification, stages
from orekit_iod.linking.growth import REACH_DAYS
from orekit_iod.linking.near_misses import find_manoeuvres
from orekit_iod.linking.survey import Group, Track, observing_clock
from orekit_iod.propagation import make_propagator
from orekit_iod.results import catalog_tables
from orekit_iod.results.catalog import Catalog, clearly_light, read_catalog
from orekit_iod.results.folder import check_writable
from orekit_iod.tracklets import merging
from orekit_iod.tracklets.errors import point_sigmas, with_shared_error
from orekit_iod.tracklets.preparation import Tracklets, prepare_tracklets, warn_of_set_aside

log = logging.getLogger(__name__)
MIN_TRACKLETS = 4
_UNCHANGED = dict.fromkeys(["new_tracklets", "new_objects", "changed_objects", "retired_objects"], 0)


def catalog(
    observations: Observations,
    *,
    update: Catalog | str | Path | None = None,
    tle: str | Path | None = None,
    min_tracklets: int | None = None,
    region: str | Region | None = None,
    forces: ForceModel | None = None,
    propagator: str | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    restart: bool = False,
    workers: int | None = None,
    scheduler: Scheduler | None = None,
    progress: Progress | None = None,
) -> Catalog:
    """Link tracklets into objects of `min_tracklets` (4) or more in `region` ("geo"), and fit their orbits.

    `update` is an earlier catalogue, or its folder, to add the observations to; its settings carry over. `tle` is a
    file of TLEs or OMMs to name the objects from. `propagator` is "auto", which has Orekit confirm every orbit, or
    "compiled". With `out`, which may be the folder being updated, the catalogue is saved there, and so is each stage
    on the way: the same call resumes a run that was cut short, unless `restart` is set.
    """
    folder = None if out is None else Path(out)
    in_place = folder is not None and isinstance(update, str | Path) and folder.resolve() == Path(update).resolve()
    if isinstance(update, str | Path) and not Path(update).is_dir():
        raise InputError("there is no such folder.", "Give --update a folder that `orekit-iod catalog` wrote.", update)
    given = _given_settings(min_tracklets, region, forces, propagator)
    sets = None if tle is None else parse_element_sets(tle_file := read_text(tle))
    if folder:
        check_writable(folder, overwrite=overwrite or in_place)
    with checkpoint.claimed(folder) if folder else nullcontext():
        earlier = read_catalog(update) if isinstance(update, str | Path) else update
        settings = _settings(given, earlier)
        observations, new = merging.merge(earlier.observations, observations) if earlier else (observations, [])
        if earlier and not new:
            log.info("The catalogue has all of these observations already.")
            result = replace(earlier, figures=earlier.figures | _UNCHANGED)
        else:
            if folder and restart:
                checkpoint.discard(folder)
            digests = _digests(observations, earlier)
            checkpoints = checkpoint.Checkpoints(folder, settings, digests)
            result = _build(observations, new, earlier, settings, Pool(workers, progress, scheduler), checkpoints)
            result = replace(result, figures=result.figures | {"digests": digests})
        if sets is not None:
            follows = dict(zip(result.objects["object"], result.objects["follows"], strict=True))
            matches = identification.identify(result.orbits, follows, sets, ForceModel(**settings["forces"]))
            inputs = {**result.observations.inputs, tle_file.path: tle_file.sha256}
            result = replace(_with_matches(result, matches), observations=replace(result.observations, inputs=inputs))
        if folder and not (in_place and earlier and not new and result.objects.equals(earlier.objects)):
            result.save(folder, overwrite=overwrite or in_place)
            checkpoint.discard(folder)
    return result


def _given_settings(
    min_tracklets: int | None, region: str | Region | None, forces: ForceModel | None, propagator: str | None
) -> dict[str, Any]:
    if min_tracklets is not None and not (min_tracklets >= 2 and min_tracklets % 1 == 0):
        raise InputError(f"{min_tracklets} tracklets make no object.", "Give --min-tracklets 2 or more; 4 is safe.")
    if min_tracklets == 2:
        log.warning("Two tracklets cannot tell objects in one plane apart, so many objects of two will be false.")
    settings = {
        "min_tracklets": min_tracklets and int(min_tracklets),
        "region": None if region is None else asdict(Region.named(region)),
        "forces": forces and asdict(forces),
        "propagator": None if propagator is None else require_choice("propagator", propagator, ("auto", "compiled")),
    }
    return {name: value for name, value in settings.items() if value is not None}


def _settings(given: dict[str, Any], earlier: Catalog | None) -> dict[str, Any]:
    if earlier is None:
        return _given_settings(MIN_TRACKLETS, Region(), ForceModel(), "auto") | given
    if change := checkpoint.differing_setting(earlier.settings, earlier.settings | given):
        raise InputError(
            "the catalogue was built with {} {}, not {}.".format(*change),
            "Leave that option out, or build a new catalogue from this one's observations.csv and the new files.",
        )
    return earlier.settings


def _digests(observations: Observations, earlier: Catalog | None) -> dict[str, str]:
    """What, apart from the settings, the stages of a run depend on."""

    def digest(table: pd.DataFrame) -> str:
        return hashlib.sha256(pd.util.hash_pandas_object(table, index=False).to_numpy().tobytes()).hexdigest()

    table = observations.table
    return {
        "release of orekit-iod": __version__,
        "catalogue to update": digest(earlier.members[["tracklet", "object"]]) if earlier else "",
        "stations": digest(pd.DataFrame([vars(observations.stations[name]) for name in table["station"].unique()])),
        "observations": digest(table[["tracklet", "time_s", "ra_deg", "dec_deg", "station", "sigma_arcsec"]]),
    }


def _build(
    observations: Observations,
    new: list[str],
    earlier: Catalog | None,
    settings: dict[str, Any],
    pool: Pool,
    checkpoints: checkpoint.Checkpoints,
) -> Catalog:
    prior = Prior(region=Region(**settings["region"]))
    forces = ForceModel(**settings["forces"])
    confirm = make_propagator("numerical" if settings["propagator"] == "auto" else "compiled", forces)
    tracklets = prepare_tracklets(observations)
    aside = tracklets.set_aside
    warn_of_set_aside(replace(tracklets, set_aside=aside[aside["tracklet"].isin(new)]) if earlier else tracklets)
    outside = ~Gates.build(tracklets, prior.region, prior.amr_max_m2_kg).inside
    if outside.sum() > len(tracklets) / 2:
        log.warning(f"{outside.sum():,} of {len(tracklets):,} tracklets lie outside the region. Try another --region.")

    old_groups = _groups(tracklets, earlier)
    old_orbits = earlier.orbits if earlier else {}
    known = [Track(old_groups[name], np.r_[o.epoch_s, o.state_si, o.amr_m2_kg], 0.0) for name, o in old_orbits.items()]
    fresh = _near_in_time(tracklets, new) if earlier else np.ones(len(tracklets), dtype=bool)
    shared = earlier.figures.get("shared_error", 0.0) if earlier else 0.0
    least = settings["min_tracklets"]
    linked = stages.link(tracklets, known, fresh & ~outside, least, prior, forces, shared, pool, checkpoints)
    shared = linked.shared

    # An object with no new tracklet keeps its orbit to the last digit.
    solved = {}
    if earlier:
        rows = earlier.objects[["object", "rms_arcsec", "p_value"]].itertuples(index=False)
        solved = {old_groups[name]: (old_orbits[name], quality) for name, *quality in rows}
    solved = {track.members: solved[track.members] for track in linked.tracks if track.members in solved}
    kept = len(solved)
    tracks = [track for track in linked.tracks if track.members not in solved]
    fits = stages.final_fits(with_shared_error(tracklets, shared), tracks, prior, confirm, pool, checkpoints)
    reasons = dict.fromkeys(np.flatnonzero(outside).tolist(), catalog_tables.OUTSIDE)
    for index, (track, *quality) in enumerate(zip(tracks, fits.rms_rad / ARCSEC, fits.p_value, strict=True)):
        if np.isfinite(fits.chi2[index]):
            solved[track.members] = fits.orbit(index), quality
        else:
            reasons.update(dict.fromkeys(track.members, catalog_tables.UNCONFIRMED))

    groups = sorted(solved)
    orbits = [solved[group][0] for group in groups]
    qualities = [solved[group][1] for group in groups]
    names, retired = catalog_tables.name_groups(groups, old_groups, earlier.retired["object"] if earlier else [])
    manoeuvres = find_manoeuvres(linked.survey, groups, orbits, pool)
    objects = catalog_tables.objects_table(tracklets, groups, names, orbits, np.reshape(qualities, (-1, 2)), manoeuvres)
    _warn_of_biases(objects, shared * float(np.median(point_sigmas(tracklets))) if shared else 0.0)
    members, residuals = catalog_tables.member_tables(tracklets, groups, names, orbits, forces)
    stale = earlier.unlinked[earlier.unlinked["tracklet"].isin(tracklets.names[~fresh])] if earlier else None
    unlinked = catalog_tables.unlinked_table(tracklets, groups, names, linked.hints, manoeuvres, reasons, stale)
    figures = {"shared_error": shared}
    if earlier:
        born = len(set(names) - set(old_groups))
        figures.update(zip(_UNCHANGED, (len(new), born, len(names) - born - kept, len(retired)), strict=True))
        retired = pd.concat([earlier.retired, retired], ignore_index=True)
    result = Catalog(objects, members, unlinked, residuals, aside, retired, observations, settings, figures)
    return (
        _with_matches(result, _earlier_matches(earlier, objects)) if earlier and "match" in earlier.objects else result
    )


def _earlier_matches(earlier: Catalog, objects: pd.DataFrame) -> pd.DataFrame:
    """What the objects were matched with before; blank for the new ones."""
    matches = earlier.objects.set_index("object").reindex(objects["object"]).reindex(columns=identification.COLUMNS)
    texts = dict.fromkeys(["match", "norad", "name", "designator", "candidates"], "")
    return matches.astype(dict.fromkeys(texts, object)).fillna(texts).reset_index(drop=True)


def _warn_of_biases(objects: pd.DataFrame, shared_rad: float) -> None:
    if shared_rad:
        log.warning(
            f'The points of a tracklet share an error of about {shared_rad / ARCSEC:.2g}" beyond what the stations '
            "state. The covariances allow for it. To state it, give the stations a tracklet_sigma_arcsec."
        )
    # Sunlight soon makes the orbit of a light object eccentric, so hardly any are circular.
    light = clearly_light(objects[objects["e"] < 0.002])
    if light.sum() >= max(3, len(light) / 5):
        log.warning(
            f"{light.sum():,} objects in circular orbits seem to be very light, which is a sign of biased angles. "
            "If they come straight from plate solutions, give --aberration uncorrected."
        )


def _groups(tracklets: Tracklets, earlier: Catalog | None) -> dict[str, Group]:
    """The tracklet numbers of each earlier object."""
    if earlier is None:
        return {}
    numbers = pd.Series(pd.Index(tracklets.names).get_indexer(earlier.members["tracklet"]), earlier.members["object"])
    if (numbers < 0).any():
        name = earlier.members["tracklet"].iat[int(np.argmin(numbers))]
        raise InputError(
            f'the stored tracklet "{name}" is not usable.', "Build the catalogue again from observations.csv."
        )
    return {name: tuple(sorted(members)) for name, members in numbers.groupby(level=0)}


def _near_in_time(tracklets: Tracklets, new: list[str]) -> np.ndarray:
    """Which tracklets could make a seed with a new one."""
    clock = observing_clock(tracklets.attributables.epoch_s)
    times = clock[pd.Index(tracklets.names).isin(new)]
    return np.searchsorted(times, clock - REACH_DAYS) < np.searchsorted(times, clock + REACH_DAYS, "right")


def _with_matches(result: Catalog, matches: pd.DataFrame) -> Catalog:
    objects = result.objects.drop(columns=identification.COLUMNS, errors="ignore")
    parts = objects.drop(columns=COVARIANCE_COLUMNS), matches, objects[COVARIANCE_COLUMNS]
    return replace(result, objects=pd.concat(parts, axis=1))
