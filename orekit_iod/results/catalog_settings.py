"""The settings of a catalogue, which carry over to its updates, and what else a run's stages depend on."""

import hashlib
import json
import logging
from dataclasses import asdict
from typing import Any

import pandas as pd

from orekit_iod.core.assumptions import Assumptions
from orekit_iod.core.errors import InputError, require_choice
from orekit_iod.core.forces import ForceModel, force_model, forces_record, recorded_forces
from orekit_iod.core.observations import Observations
from orekit_iod.core.region import PRESETS, Region
from orekit_iod.fitting.priors import weak_prior
from orekit_iod.formats.assumptions import read_assumptions
from orekit_iod.formats.text.files import FilePath
from orekit_iod.linking.chance import LEAST_LOG_ODDS
from orekit_iod.linking.stages import Rules
from orekit_iod.propagation import make_propagator, require_compiled_forces
from orekit_iod.results.catalog import Catalog
from orekit_iod.storage import checkpoint
from orekit_iod.version import __version__

log = logging.getLogger(__name__)
# By default three tracklets make an object only at good odds. A `min_tracklets` that the user gives sets no odds.
_DEFAULT_SIZE = {"min_tracklets": 3, "min_log_odds": LEAST_LOG_ODDS}
_DEFAULT_REGION = asdict(PRESETS["high"])


def given_settings(
    min_tracklets: int | None,
    region: str | Region | None,
    forces: ForceModel | str | None,
    propagator: str | None,
    assumptions: Assumptions | FilePath | None,
) -> dict[str, Any]:
    if min_tracklets is not None and not (min_tracklets >= 2 and min_tracklets % 1 == 0):
        raise InputError(f"{min_tracklets} tracklets make no object.", "Give --min-tracklets 2 or more; 4 is safe.")
    if force_model(forces).extra:
        raise InputError(
            "a catalogue takes no extra force, since its updates must run from its folder alone.",
            "Build it without, and then call fit(observations, that catalogue, forces=these forces).",
        )
    if min_tracklets == 2:
        log.warning("Two tracklets cannot tell objects in one plane apart, so many objects of two will be false.")
    settings = {
        "min_tracklets": min_tracklets and int(min_tracklets),
        "region": None if region is None else asdict(Region.named(region)),
        "forces": forces and forces_record(force_model(forces)),
        "propagator": None if propagator is None else require_choice("propagator", propagator, ("auto", "compiled")),
        "assumptions": None if assumptions is None else _as_record(read_assumptions(assumptions)),
    }
    return {name: value for name, value in settings.items() if value is not None}


def _as_record(assumptions: Assumptions) -> dict[str, Any]:
    """The assumptions as they are read back from `run.json`, with lists for tuples."""
    return dict(json.loads(json.dumps(asdict(assumptions))))


def settled(given: dict[str, Any], earlier: Catalog | None) -> dict[str, Any]:
    if earlier is None:
        size = {} if "min_tracklets" in given else _DEFAULT_SIZE
        defaults = given_settings(None, "high", ForceModel(), "auto", Assumptions())
        return size | defaults | given
    stored = earlier.settings | {"assumptions": _as_record(assumptions_in(earlier.settings))}
    # A script may spell out, for an update, what the defaults were up to catalogue version 1.
    if "min_log_odds" in earlier.settings and given.get("min_tracklets") == 4:
        given = given | {"min_tracklets": earlier.settings["min_tracklets"]}
    if earlier.settings["region"] == _DEFAULT_REGION and given.get("region") == asdict(PRESETS["geo"]):
        log.warning("The catalogue was built with --region high, and keeps it.")
        given = given | {"region": _DEFAULT_REGION}
    if change := checkpoint.differing_setting(stored, stored | given):
        raise InputError(
            "the catalogue was built with {} {}, not {}.".format(*change),
            "Leave that option out, or build a new catalogue from this one's observations.csv and the new files.",
        )
    return stored


def assumptions_in(settings: dict[str, Any]) -> Assumptions:
    """The recorded assumptions, or the defaults for a catalogue of a release that recorded none."""
    try:
        return Assumptions(**settings.get("assumptions", {}))
    except (TypeError, InputError):
        raise InputError(
            "the assumptions in the catalogue's run.json are damaged.", "Restore it from a copy."
        ) from None


def rules_of(settings: dict[str, Any], *, check_all: bool = False) -> Rules:
    forces = recorded_forces(settings["forces"])
    if settings["propagator"] == "compiled":
        if check_all:
            raise InputError("the propagator compiled has Orekit check nothing.", "Leave out --check-all.")
        require_compiled_forces(forces, instead="auto")
    confirm = "numerical" if settings["propagator"] == "auto" else "compiled"
    if forces.extra:
        make_propagator(confirm, forces)  # so that a bad force is refused before any work
    prior = weak_prior(Region(**settings["region"]), assumptions_in(settings))
    return Rules(settings["min_tracklets"], settings.get("min_log_odds"), prior, forces, confirm, check_all)


def input_digests(observations: Observations, earlier: Catalog | None) -> dict[str, str]:
    """Digests of all that the stages of a run depend on, apart from the settings."""

    def digest(table: pd.DataFrame) -> str:
        return hashlib.sha256(pd.util.hash_pandas_object(table, index=False).to_numpy().tobytes()).hexdigest()

    table = observations.table
    return {
        checkpoint.RELEASE: __version__,
        "catalogue to update": digest(earlier.members[["tracklet", "object"]]) if earlier else "",
        "stations": digest(pd.DataFrame([repr(observations.stations[name]) for name in table["station"].unique()])),
        "observations": digest(table[["tracklet", "time_s", "ra_deg", "dec_deg", "station", "sigma_arcsec"]]),
    }
