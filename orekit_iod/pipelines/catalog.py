"""From all the tracklets of a survey to a catalogue of objects."""

import dataclasses
import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from orekit_iod.core.arguments import takes_units
from orekit_iod.core.assumptions import Assumptions
from orekit_iod.core.element_set import ElementSet
from orekit_iod.core.errors import InputError
from orekit_iod.core.forces import ForceModel, recorded_forces
from orekit_iod.core.identity import is_among
from orekit_iod.core.memory import return_freed_memory
from orekit_iod.core.observations import Observations
from orekit_iod.core.parallel import Pool, Progress, Scheduler
from orekit_iod.core.region import Region
from orekit_iod.core.words import listing
from orekit_iod.fitting.priors import CIRCULAR_E
from orekit_iod.fitting.verdict import warn_of_drag
from orekit_iod.formats.orbits.tle import parse_element_sets
from orekit_iod.formats.text.files import TextFile, read_text
from orekit_iod.linking import identification
from orekit_iod.linking.closing import closing_tracklets
from orekit_iod.linking.nights import Horizons, reach_back_s
from orekit_iod.linking.objects import find_objects
from orekit_iod.linking.stages import Rules
from orekit_iod.pipelines.known_objects import KnownOrbits, with_known
from orekit_iod.pipelines.replacement import Intake, taken_in
from orekit_iod.products.any_orbits import AnyOrbits
from orekit_iod.propagation import name_and_forces
from orekit_iod.propagation.protocol import Propagator
from orekit_iod.results.catalog import Catalog, clearly_high_amr, derived_files
from orekit_iod.results.catalog_assembly import UNCHANGED, assemble_catalog, stored_objects, with_matches
from orekit_iod.results.catalog_decisions import binding_decisions
from orekit_iod.results.catalog_history import recorded
from orekit_iod.results.catalog_settings import given_settings, input_digests, rules_of, settled
from orekit_iod.results.dynamics_used import dynamics_used, warn_of_substitutes
from orekit_iod.results.station_warnings import warn_of_stations
from orekit_iod.storage.catalog_data import with_rows
from orekit_iod.storage.catalog_store import CatalogStore
from orekit_iod.storage.checkpoint import Checkpoints
from orekit_iod.tracklets.errors import LARGE_OFFSET_ARCSEC, StationErrors
from orekit_iod.tracklets.preparation import prepare_tracklets, warn_of_set_aside

log = logging.getLogger(__name__)
# Biased angles are suspected if at least a few of the circular orbits, and at least this share, have a high AMR.
_FEW = 3
_SUSPECT_SHARE = 0.2


@takes_units
def catalog(
    observations: Observations,
    *,
    update: Catalog | str | Path | None = None,
    replace: bool = False,
    tle: str | Path | None = None,
    known: AnyOrbits | None = None,
    min_tracklets: int | None = None,
    region: str | Region | None = None,
    forces: ForceModel | str | None = None,
    propagator: str | Propagator | None = None,
    assumptions: Assumptions | str | Path | None = None,
    check_all: bool = False,
    out: str | Path | None = None,
    overwrite: bool = False,
    restart: bool = False,
    recent: bool = False,
    workers: int | None = None,
    scheduler: Scheduler | None = None,
    progress: Progress | None = None,
) -> Catalog:
    """Link tracklets into objects in `region` ("high"), and fit their orbits.

    An object has `min_tracklets` or more: by default four, or three with good evidence against chance.

    `update` is an earlier catalogue, or its folder, to add the observations to; its settings carry over. `tle` is a
    file of TLEs or OMMs to name the objects from. `propagator` is "auto", which has Orekit check a sample of the
    orbits, or with `check_all` every one; or "compiled". `assumptions` are the priors of the motion models, or a
    TOML file of them.

    New objects take their names from the `known` orbits that they match, which may be files, results or an earlier
    catalogue. A known object needs only one tracklet, and then has its known orbit as a prior.

    Observations that repeat stored tracklets with other values are refused, unless they are to `replace` those.

    With `out`, which may be the folder being updated, the catalogue is saved there, and so is each stage
    on the way: the same call resumes a run that was cut short, unless `restart` is set. With `recent`, the nights
    that the folder has closed are not read back for the result, so an update in place costs the same in any year.
    """
    if replace and update is None:
        raise InputError("there is no catalogue to replace tracklets in.", "Add --update, or leave out --replace.")
    if propagator is not None:
        propagator, forces = name_and_forces(propagator, forces, numerical="auto")
    given = given_settings(min_tracklets, region, forces, propagator, assumptions)
    sets = None if tle is None else parse_element_sets(tle_file := read_text(tle))
    known_orbits = KnownOrbits.read(known)
    observations = dataclasses.replace(observations, inputs={**observations.inputs, **known_orbits.inputs})
    reading = observations.options
    times_s = observations.table["time_s"].to_numpy()
    since_s = reach_back_s(times_s) if len(times_s) else math.inf
    with CatalogStore.open(Catalog, update, out, since_s=since_s, overwrite=overwrite) as store:
        settings = settled(given, store.earlier)
        rules = rules_of(settings, check_all=check_all)
        pool = Pool(workers, progress, scheduler)
        intake = taken_in(store, observations, pool, replacing=replace)
        if store.earlier and not intake.new:
            log.info("The catalogue has all of these observations already.")
            result = dataclasses.replace(store.earlier, figures=store.earlier.figures | UNCHANGED | {"changes": {}})
        else:
            horizons = Horizons.of(intake.observations.table, intake.new)
            intake, open_part = _with_old_nights_closed(intake, store, horizons)
            digests = input_digests(intake.observations, open_part)
            checkpoints = Checkpoints(store.folder, settings, digests, restart=restart)
            intake = intake._replace(before=_outline(intake.before))
            store.earlier, open_part = _outline(store.earlier), _outline(open_part)
            result = _build(intake, open_part, horizons, settings, rules, known_orbits, pool, checkpoints)
            provenance = {"digests": digests, "reading": dict(reading)}
            result = dataclasses.replace(result, figures=result.figures | provenance)
        if sets is not None:
            result = _identified(result, sets, tle_file)
        earlier = store.earlier
        if intake.new or not (earlier and result.objects.equals(earlier.objects)):
            result = recorded(result, intake.before, "update" if earlier else "build", len(intake.new))
        return_freed_memory()
        store.commit(result, derived_files)
        return store.completed(result, recent=recent)


def _identified(result: Catalog, sets: Sequence[ElementSet], file: TextFile) -> Catalog:
    follows = dict(zip(result.objects["object"], result.objects["follows"], strict=True))
    matches = identification.identify(result.orbits, follows, sets, recorded_forces(result.settings["forces"]))
    observations = dataclasses.replace(
        result.observations, inputs={**result.observations.inputs, file.path: file.sha256}
    )
    return dataclasses.replace(with_matches(result, matches), observations=observations)


def _with_old_nights_closed(
    intake: Intake, store: CatalogStore[Catalog], horizons: Horizons
) -> tuple[Intake, Catalog | None]:
    """The observations of the nights that stay open, and the part of the earlier catalogue that does."""
    if store.earlier is None:
        return intake, None
    closing = closing_tracklets(store.earlier, horizons.open_s)
    points = intake.observations.table
    points = points[~is_among(points["tracklet"], closing)].reset_index(drop=True)
    return intake._replace(observations=dataclasses.replace(intake.observations, table=points)), store.close(closing)


def _outline(catalog: Catalog | None) -> Catalog | None:
    """The catalogue with one point of each tracklet and no residuals, which saves memory and is all that is needed."""
    if catalog is None:
        return None
    points = catalog.observations.table.drop_duplicates("tracklet")
    return with_rows(catalog, {"residuals": catalog.residuals.take([])}, points)


def _build(
    intake: Intake,
    earlier: Catalog | None,
    horizons: Horizons,
    settings: dict[str, Any],
    rules: Rules,
    known_orbits: KnownOrbits,
    pool: Pool,
    checkpoints: Checkpoints,
) -> Catalog:
    """Link the new tracklets with those of the `earlier` catalogue's open nights, and make the tables."""
    observations, new = intake.observations, intake.new
    tracklets = prepare_tracklets(observations)
    aside = tracklets.set_aside
    warn_of_set_aside(dataclasses.replace(tracklets, set_aside=aside[is_among(aside["tracklet"], new)]))
    known = stored_objects(earlier, tracklets) if earlier else {}
    errors = StationErrors.from_record(
        earlier.figures.get("station_errors") if earlier else None, observations.stations
    )
    added = is_among(tracklets.table["tracklet"], new)
    decisions = binding_decisions(earlier, tracklets, known) if earlier else {}
    linked = [item for item in known.values() if not item.on_known_orbit]
    linking = find_objects(tracklets, linked, decisions, added, horizons, rules, errors, pool, checkpoints)
    retired = set(earlier.retired["object"]) if earlier else set()
    linking, offered = with_known(linking, tracklets, added, known_orbits, known, decisions, retired, rules, pool)
    return_freed_memory()
    reserved = [item.name for item in known_orbits.references]
    result = assemble_catalog(
        observations, tracklets, linking, settings, earlier, known, new, offered, reserved, intake.vacated
    )
    warn_of_stations(linking.errors, errors)
    _warn_of_biases(result.objects, linking.errors)
    warn_of_drag(result.objects)
    used = result.trajectories()
    warn_of_substitutes(used, settings["propagator"], recorded_forces(settings["forces"]))
    return dataclasses.replace(result, figures=result.figures | {"used": dynamics_used(used)})


def _warn_of_biases(objects: pd.DataFrame, errors: StationErrors) -> None:
    lasting = dataclasses.replace(errors, night_clocks=())
    if differing := [
        f"{name} ({', '.join(kinds)})" for name in errors.estimates if (kinds := lasting.corrections(name))
    ]:
        log.warning(
            f"The errors of {listing(differing)} are not as stated. The orbits and their covariances allow for what "
            "was found, which station_errors.csv gives."
        )
    high_amr = clearly_high_amr(objects[objects["e"] < CIRCULAR_E])
    offset = errors.largest_offset_arcsec
    sign = f'A station points {offset:.0f}" off' if offset > LARGE_OFFSET_ARCSEC else ""
    if high_amr.sum() >= max(_FEW, _SUSPECT_SHARE * len(high_amr)):
        sign = f"{high_amr.sum():,} objects in circular orbits seem to have a high area-to-mass ratio"
    if sign:
        log.warning(
            f"{sign}, which is a sign of biased angles. "
            "If they come straight from plate solutions, give --aberration uncorrected. "
            "Otherwise check the stations' positions."
        )
