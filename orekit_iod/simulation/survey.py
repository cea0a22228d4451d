"""A simulated survey, and the truth behind it."""

import logging
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from orekit_iod.constants import DAY
from orekit_iod.core.angles import apparent_directions, ra_dec
from orekit_iod.core.arrays import Floats
from orekit_iod.core.errors import InputError, require_choice
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.observations import Observations
from orekit_iod.core.orbit import ELEMENT_COLUMNS, STATE_COLUMNS, Orbit, orbit_table
from orekit_iod.core.parallel import Pool, Progress
from orekit_iod.core.station import Station
from orekit_iod.core.time import format_utc, parse_utc
from orekit_iod.core.words import listing
from orekit_iod.formats.observations.files import observations_tdm
from orekit_iod.formats.observations.stations import Stations, read_stations, stations_csv
from orekit_iod.formats.orbits.tle import nearest_sets, parse_element_sets
from orekit_iod.formats.text.files import FilePath, read_text
from orekit_iod.formats.text.output import Content
from orekit_iod.propagation import almanac, make_propagator
from orekit_iod.propagation.protocol import Propagator
from orekit_iod.propagation.sgp4 import element_set_states
from orekit_iod.results.folder import write_results
from orekit_iod.simulation.distributions import Distribution, require_within, sampler
from orekit_iod.simulation.noise import Noise
from orekit_iod.simulation.population import INTACT_AMR, LIMITS, Population
from orekit_iod.simulation.schedules import SLOT_S, Revisits, Stripes, roomy_slots
from orekit_iod.simulation.truth import TRUE_FORCES, SiteGeometry, Visibility, trajectory, two_body_states

log = logging.getLogger(__name__)
ZIMMERWALD = Station("ZIMMERWALD", 46.8772, 7.4652, 951.2)
FORMATS = ("csv", "tdm", "xml")
TRUTH_COLUMNS = ["amr_m2_kg", "epoch_utc", *STATE_COLUMNS, *ELEMENT_COLUMNS]
Source: TypeAlias = Population | FilePath | Mapping[str, Orbit]
_Maker: TypeAlias = Orbit | Population
_MARGIN_S = 3600.0  # the longest tracklet, which may reach past either end of the survey
_STRIPE_OFFSET_DEG = 25  # from the point opposite the Sun: well lit, yet clear of the Earth's shadow
_SAMPLED_SLOTS = round(1800 / SLOT_S)  # a look every half hour is enough to tell whether an object ever rises
_VISIBLE_DRAWS = 100  # then the population is taken to be out of sight, and the last draw stays
_LENGTH_DRAWS = 8  # a distribution may be any function, so its long end is found by drawing


@dataclass(frozen=True, eq=False)
class Simulation:
    """`observations` as an observer would have them, and the truth.

    `truth_tracklets` names each tracklet's object. `truth_objects` has every object's number of tracklets and its
    orbit at the end of the survey. `truth_outliers` lists the points that were spoilt on purpose.
    """

    observations: Observations
    truth_tracklets: pd.DataFrame
    truth_objects: pd.DataFrame
    truth_outliers: pd.DataFrame
    settings: Mapping[str, Any]

    def summary(self) -> str:
        seen = int((self.truth_objects["tracklets"] > 0).sum())
        return (
            f"Simulated {len(self.observations.table):,} observations in {len(self.truth_tracklets):,} tracklets; "
            f"{seen:,} of {len(self.truth_objects):,} objects were seen."
        )

    def save(self, folder: str | Path, *, format: str = "csv", overwrite: bool = False) -> None:
        """Write the observations as "csv", "tdm" (KVN) or "xml" (TDM in XML), the stations and the truth."""
        content: Content
        if require_choice("format", format, FORMATS) == "csv":
            content = self.observations.to_frame()[["tracklet", "time_utc", "ra_deg", "dec_deg", "station"]]
        else:
            content = observations_tdm(self.observations, xml=format == "xml")
        files = {
            f"observations.{format}": content,
            "stations.csv": stations_csv(self.observations.stations),
            "truth_tracklets.csv": self.truth_tracklets,
            "truth_objects.csv": self.truth_objects,
            "truth_outliers.csv": self.truth_outliers,
        }
        record = {"settings": self.settings, "inputs": dict(self.observations.inputs), "summary": self.summary()}
        write_results(folder, "simulate", files, record, overwrite=overwrite)


@dataclass(frozen=True)
class _Campaign:
    """All that the observing of one object needs."""

    first_s: float
    last_s: float
    nights: list[tuple[Station, SiteGeometry]]
    sampled_nights: SiteGeometry
    schedule: Revisits | Stripes
    visibility: Visibility
    noise: Noise
    propagator: Propagator
    points: Callable[[np.random.Generator], float]
    tracklet_s: Callable[[np.random.Generator], float]
    detection: float
    seed: int


def simulate(
    objects: Source | Iterable[Source],
    stations: Stations | None = None,
    *,
    start_utc: str = "2025-09-15",
    nights: int = 3,
    schedule: Revisits | Stripes | None = None,
    points: Distribution = "5,6,7",
    tracklet_s: Distribution = "120..180",
    detection: float = 1.0,
    tle_amr_m2_kg: Distribution = INTACT_AMR,
    visibility: Visibility | None = None,
    noise: Noise | None = None,
    propagator: str = "numerical",
    forces: ForceModel | None = None,
    seed: int = 0,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Simulation:
    """Observe `objects` from `stations` (by default Zimmerwald), with Orekit's numerical propagator as the truth.

    `objects` is a `Population`, a file of TLEs or OMMs, orbits by name, or a list of these. The survey starts at
    `start_utc`, or at the first station's noon if that is a date alone. A tracklet has `points` points over
    `tracklet_s` seconds, and is recorded with the probability `detection`. The `compiled` propagator is a quicker
    truth for very large surveys, but no independent check of the solvers.
    """
    require_within("nights", nights, 1, 366)
    require_within("detection", detection, 0, 1)
    require_within("seed", seed, 0, 2**63)
    require_choice("propagator", propagator, TRUE_FORCES)
    forces = forces or TRUE_FORCES[propagator]
    shape = sampler("points", points, 1, 1000), sampler("tracklet_s", tracklet_s, 1, _MARGIN_S)
    tle_amr = sampler("amr_m2_kg", tle_amr_m2_kg, *LIMITS["amr_m2_kg"])
    schedule = schedule or Revisits()
    visibility = visibility or Visibility()
    noise = noise or Noise()
    sites = [noise.telescope(site) for site in read_stations(ZIMMERWALD if stations is None else stations).values()]
    if not sites:
        raise InputError("no station was given.", "Name at least one.")
    first_s = parse_utc(start_utc)
    if ":" not in start_utc:
        first_s += 60 * round(720 - 4 * ((sites[0].lon_deg + 180) % 360 - 180))
    last_s = first_s + nights * DAY
    makers, inputs = _gather(objects, first_s, partial(tle_amr, np.random.default_rng([seed, 0])))
    almanac.check_coverage(first_s, last_s)
    if isinstance(schedule, Stripes) and not len(schedule.ra_deg):
        midnight = math.degrees(ra_dec(-almanac.sun_positions([(first_s + last_s) / 2])[0])[0])
        schedule = replace(schedule, ra_deg=[round(midnight + side * _STRIPE_OFFSET_DEG) % 360 for side in (-1, 1)])
    dark = _dark_slots(sites, first_s, nights, visibility)
    truth = make_propagator(propagator, forces)
    survey = _Campaign(
        first_s, last_s, dark, _sampled_nights(dark), schedule, visibility, noise, truth, *shape, detection, seed
    )
    tasks = list(enumerate(makers.values()))
    outcomes = dict(
        zip(makers, Pool(workers, progress).map(partial(_observe, survey), tasks, "Observing"), strict=True)
    )
    settings = {
        "objects": [asdict(maker) for maker in dict.fromkeys(makers.values()) if isinstance(maker, Population)],
        "start_utc": format_utc(first_s)[0],
        "nights": nights,
        "schedule": {"kind": type(schedule).__name__.lower(), **asdict(schedule)},
        "points": points,
        "tracklet_s": tracklet_s,
        "detection": detection,
        "tle_amr_m2_kg": tle_amr_m2_kg,
        "visibility": asdict(visibility),
        "noise": asdict(noise),
        "propagator": propagator,
        "forces": asdict(forces),
        "seed": seed,
    }
    if isinstance(stations, str | PathLike):
        inputs[str(stations)] = read_text(stations).sha256
    return _assemble(outcomes, sites, inputs, settings)


def _gather(
    objects: Source | Iterable[Source], epoch_s: float, draw_amr: Callable[[], float]
) -> tuple[dict[str, _Maker], dict[str, str]]:
    """For each object's name its orbit, or the population to draw it from; and the hashes of the files read."""
    named: list[tuple[str, _Maker]] = []
    inputs = {}
    for source in [objects] if isinstance(objects, Population | str | PathLike | Mapping) else objects:
        if isinstance(source, Population):
            named += [(f"{source.kind}-{len(named) + number + 1}", source) for number in range(source.count)]
        elif isinstance(source, Mapping):
            named += source.items()
        else:
            file = read_text(source)
            inputs[file.path] = file.sha256
            sets = nearest_sets(parse_element_sets(file), epoch_s)
            for item, state in zip(sets, element_set_states(sets, epoch_s)[:, 0], strict=True):
                named.append((item.norad if item.number else item.name, Orbit(epoch_s, state, draw_amr())))
    if not named:
        raise InputError("there are no objects to observe.", "Give a population, a TLE file or orbits.")
    names = pd.Index([name for name, _ in named])
    if names.has_duplicates:
        raise InputError(f'object "{names[names.duplicated()][0]}" is given twice.', "Give each object once.")
    return dict(named), inputs


def _dark_slots(
    sites: list[Station], first_s: float, nights: int, visibility: Visibility
) -> list[tuple[Station, SiteGeometry]]:
    dark = []
    for site in sites:
        for times in first_s + np.arange(0, nights * DAY, SLOT_S).reshape(nights, -1):
            if (usable := visibility.dark(SiteGeometry.of(site, times))).any():
                dark.append((site, SiteGeometry.of(site, times[usable])))
    if not dark:
        raise InputError("it is never dark at these stations on these nights.", "Choose other dates or stations.")
    return dark


def _sampled_nights(nights: list[tuple[Station, SiteGeometry]]) -> SiteGeometry:
    """Every half hour of darkness, at all stations."""
    fields = zip(*(vars(view).values() for _, view in nights), strict=True)
    return SiteGeometry(*(np.concatenate([values[::_SAMPLED_SLOTS] for values in field]) for field in fields))


def _draw_visible(survey: _Campaign, population: Population, random: np.random.Generator) -> Orbit:
    """Most of the geostationary ring never rises at a station, so such draws are made again."""
    draw = population.drawer()
    for _ in range(_VISIBLE_DRAWS):
        orbit = draw(survey.first_s, random)
        if survey.visibility.seen(survey.sampled_nights, two_body_states(orbit, survey.sampled_nights.times_s)).any():
            break
    return orbit


def _observe(survey: _Campaign, task: tuple[int, _Maker]) -> tuple[Orbit, pd.DataFrame] | None:
    """One object's last orbit and its points; None if it does not stay in orbit."""
    index, maker = task
    # With a stream of its own for the errors, a change of noise leaves the objects and the times as they were.
    random, errors = np.random.default_rng([survey.seed, 1, index]).spawn(2)
    orbit = maker if isinstance(maker, Orbit) else _draw_visible(survey, maker, random)
    states_at = trajectory(orbit, survey.first_s - _MARGIN_S, survey.last_s + _MARGIN_S, survey.propagator)
    if states_at is None:
        return None
    planned: dict[Station, list[Floats]] = {site: [] for site, _ in survey.nights}
    longest_s = max(survey.tracklet_s(random) for _ in range(_LENGTH_DRAWS))
    for site, view in survey.nights:
        states = states_at(view.times_s)
        if len(seen := roomy_slots(view.times_s, survey.visibility.seen(view, states), longest_s)):
            middles = survey.schedule.pick(view.times_s[seen], (states[:, :3] - view.observer_m)[seen], random)
            for middle in middles[random.random(len(middles)) < survey.detection]:
                times = tracklet_times(middle, round(survey.points(random)), survey.tracklet_s(random))
                if not planned[site] or times[0] > planned[site][-1][-1]:
                    planned[site].append(times)
    parts = [
        measure(states_at, site, tracklets, survey.visibility, survey.noise, errors)
        for site, tracklets in planned.items()
        if tracklets
    ]
    last = Orbit(survey.last_s, states_at(np.array(survey.last_s)), orbit.amr_m2_kg)
    return last, pd.concat(parts) if parts else pd.DataFrame()


def tracklet_times(middle_s: float, points: int, length_s: float) -> Floats:
    """Evenly spaced times, on whole milliseconds."""
    return np.round(middle_s + (np.arange(points) - (points - 1) / 2) * length_s / max(points - 1, 1), 3)


def measure(
    states_at: Callable[[Floats], Floats],
    site: Station,
    tracklets: list[Floats],
    visibility: Visibility,
    noise: Noise,
    random: np.random.Generator,
) -> pd.DataFrame:
    """The measured points of those tracklets that are visible throughout. `visit` is the tracklet's index."""
    times = np.concatenate(tracklets)
    visit = np.repeat(np.arange(len(tracklets)), [len(tracklet) for tracklet in tracklets])
    view = SiteGeometry.of(site, times)
    states = states_at(times)
    whole = ~np.isin(visit, visit[~visibility.seen(view, states)])
    directions, outlier = noise.disturb(apparent_directions(states, view.observer_m), visit, site, random)
    ra, dec = np.degrees(ra_dec(directions)).round(8)
    columns = {"time_s": times + noise.time_bias_s, "ra_deg": ra % 360, "dec_deg": dec, "visit": visit}
    table = {name: values[whole] for name, values in columns.items()}
    return pd.DataFrame(table | {"outlier": outlier[whole], "station": site.name, "sigma_arcsec": site.sigma_arcsec})


def as_observations(points: pd.DataFrame, sites: list[Station], inputs: Mapping[str, str]) -> Observations:
    table = points[["tracklet", "time_s", "ra_deg", "dec_deg", "station", "sigma_arcsec"]].reset_index(drop=True)
    return Observations(table.assign(object="", file="", line=0), {site.name: site for site in sites}, inputs)


def _assemble(
    outcomes: Mapping[str, tuple[Orbit, pd.DataFrame] | None],
    sites: list[Station],
    inputs: Mapping[str, str],
    settings: Mapping[str, Any],
) -> Simulation:
    kept = {name: outcome for name, outcome in outcomes.items() if outcome}
    if fallen := [name for name in outcomes if name not in kept]:
        log.warning(f"{len(fallen)} objects do not stay in orbit and are left out: {listing(fallen, most=5)}.")
    parts = {name: points for name, (_, points) in kept.items() if len(points)}
    if not parts:
        raise InputError("no object was seen.", "Give more objects or nights, other stripes, or looser limits.")
    points = pd.concat(parts, names=["object"]).reset_index("object")
    keys = ["start_s", "object", "station"]
    points["start_s"] = points.groupby(["object", "station", "visit"])["time_s"].transform("min")
    points = points.sort_values([*keys, "time_s"], ignore_index=True)
    numbers = (~points.duplicated(keys)).cumsum()
    points["tracklet"] = "T" + numbers.astype(str).str.zfill(max(3, len(str(numbers.max()))))
    tracklets = points[["tracklet", "object"]].drop_duplicates(ignore_index=True)
    truth = orbit_table([orbit for orbit, _ in kept.values()], np.zeros(len(kept)))[TRUTH_COLUMNS]
    truth.insert(0, "object", list(kept))
    truth.insert(1, "tracklets", tracklets["object"].value_counts().reindex(list(kept), fill_value=0).to_numpy())
    spoilt = points[points["outlier"]]
    outliers = pd.DataFrame({"tracklet": spoilt["tracklet"].to_numpy(), "time_utc": format_utc(spoilt["time_s"])})
    return Simulation(as_observations(points, sites, inputs), tracklets, truth, outliers, settings)
