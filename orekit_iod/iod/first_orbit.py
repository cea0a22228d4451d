"""An orbit for one object from its observations alone: two tracklets first, then a longer and longer arc."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from orekit_iod.constants import ARCSEC
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.observations import Observations
from orekit_iod.core.orbit import Orbit, conic_shape, orbit_of, rows_of
from orekit_iod.core.region import PRESETS, Region
from orekit_iod.fitting.angles import Angles
from orekit_iod.fitting.arc import Arc
from orekit_iod.fitting.batch import FirstOrbit
from orekit_iod.fitting.editing import blames_sunlight_wrongly
from orekit_iod.fitting.least_squares import fit_orbits
from orekit_iod.fitting.priors import for_foils, widened_for
from orekit_iod.fitting.smoother import ROUGH, smooth_orbit
from orekit_iod.iod.direct import first_orbits, search_direct
from orekit_iod.iod.gates import Gates
from orekit_iod.iod.search import Search
from orekit_iod.propagation.pieces import as_piece, forecast
from orekit_iod.tracklets.errors import StationErrors
from orekit_iod.tracklets.preparation import Tracklets, prepare_tracklets
from orekit_iod.tracklets.rates import rates_as_points
from orekit_iod.tracklets.sightlines import observed_directions

ANY_ORBIT = Region(a_min_km=6600, a_max_km=120000, e_max=0.92, i_max_deg=180)
_REGIONS = (PRESETS["geo"], PRESETS["meo"], PRESETS["heo"], ANY_ORBIT)
_PIECE_RAD = np.radians(4.0)  # of a long pass: short enough for an attributable to stand for it
_BEST_GAP_RAD = 0.5  # between the first two tracklets: enough to fix an orbit, and no whole revolution
_SLOWEST_RAD_S = 5 * ARCSEC  # keeps that gap under some hours for an object that hardly moves among the stars
_NOISE_FACTORS = (1, 8, 64)  # tried in turn on the stated noise; each covers the next tenfold of scatter
_PAIRS = 5
_SEEDS = 16  # of each pair
_FALSE_REJECTION = 1e-6  # the tracklets are said to be of one object, so hardly any pair is refused
_ITERATIONS = 80  # a doubled arc can start far from its minimum
_MOST_REFUSALS = 6  # tracklets in a row that do not fit, after which the orbit is taken to be wrong
_ENOUGH = 0.9  # an orbit that takes in this share of the tracklets ends the search
_OTHER_AXIS = 0.02  # relative: a semimajor axis that differs by more belongs to another count of revolutions
_RIVAL_COST = 6.0  # such an orbit is a rival unless it is 20 times less likely
_TOLERATED_FLOOR = 20.0
_TOLERATED = 5.0  # χ² a degree of freedom; loose, because the only question is whether a tracklet is of this object
_WANDERING_SEEDS = 2  # of each pair: those that a constant AMR took furthest


class _Grown(NamedTuple):
    """An orbit, the number of tracklets that it takes in, and its cost."""

    taken: int
    orbit: Orbit
    cost: float


_Fit = Callable[[Ints, Orbit], _Grown | None]
"""The fit to a group of tracklets from an earlier orbit, if they are of one object."""


def first_orbit(arc: Arc) -> FirstOrbit:
    """The orbit that takes in the most tracklets, among those grown from several pairs."""
    tracklets = _prepared(_as_short_tracklets(arc), arc.errors)
    if len(tracklets) < 2:
        reason = "a first orbit needs two sound tracklets of two or more points. Add observations, or give --initial."
        return FirstOrbit(None, reason)
    grown: list[_Grown] = []
    constant = partial(_constant_fit, arc, tracklets)
    wandering = partial(_wandering_fit, arc, tracklets)
    for pair, seeds in _seeds(arc, tracklets):
        started = [start for seed in seeds if (start := constant(pair, orbit_of(seed)))]
        own = [_lengthened(constant, tracklets, pair, start) for start in started]
        grown += own
        for k in sorted(range(len(own)), key=lambda k: (-own[k].taken, own[k].cost))[:_WANDERING_SEEDS]:
            if arc.prior.wanders and max(item.taken for item in grown) < len(tracklets):
                further = _lengthened(wandering, tracklets, pair, started[k])
                grown += [further] * (further.taken > own[k].taken)
        if any(item.taken >= _ENOUGH * len(tracklets) for item in grown):
            break
    most = max((item.taken for item in grown), default=0)
    if not most and arc.rows["tracklet"].nunique() == 1:
        return FirstOrbit(None, "no orbit follows from this one tracklet. Add a later one.")
    if not most:
        return FirstOrbit(
            None, "no orbit joins any two tracklets. Check that they are of one object, or give --initial."
        )
    best, *others = sorted((item for item in grown if item.taken == most), key=lambda item: item.cost)
    inverse_axis = conic_shape(best.orbit.state_si)[0]
    rivals = [item.orbit for item in others if item.cost < best.cost + _RIVAL_COST]
    ambiguous = any(abs(conic_shape(rival.state_si)[0] / inverse_axis - 1) > _OTHER_AXIS for rival in rivals)
    return FirstOrbit(best.orbit, ambiguous=ambiguous)


def _prepared(rows: pd.DataFrame, errors: StationErrors) -> Tracklets:
    """Tracklets with the noise that they show, if that is far more than stated, and as much again shared."""
    stations = errors.stations
    for widening in _NOISE_FACTORS:
        widened = rows.assign(sigma_arcsec=rows["sigma_arcsec"] * widening)
        tracklets = prepare_tracklets(Observations(widened, stations))
        if len(tracklets) > np.sum(rows["tracklet"].value_counts() > 1) / 2:
            break
    factors = tracklets.table.groupby("station")["noise_factor"].median()
    noise = widened.groupby("station")["sigma_arcsec"].median().mul(factors, fill_value=1).clip(upper=36000)
    shared = {
        name: replace(stations[name], tracklet_sigma_arcsec=max(errors.scatter(name).shared_sigma_arcsec, sigma))
        for name, sigma in noise.items()
    }
    return prepare_tracklets(Observations(widened, shared))


def _as_short_tracklets(arc: Arc) -> pd.DataFrame:
    """The rows with each rate as a pair of points, and with long passes in pieces."""
    rows = rates_as_points(arc.rows, np.ones(len(arc.rows), dtype=bool))
    directions = observed_directions(rows)
    names = np.empty(len(rows), object)
    times = rows["time_s"].to_numpy()
    for number, own in enumerate(tracks := rows.groupby("tracklet").indices.values()):
        elapsed = times[own] - times[own[0]]
        speeds = np.linalg.norm(np.diff(directions[own], axis=0), axis=1) / np.maximum(np.diff(elapsed), 1e-6)
        length = np.median(speeds) * elapsed[-1] if len(speeds) else 0.0
        pieces = min(max(np.ceil(length / _PIECE_RAD), 2 if len(tracks) == 1 else 1), len(own) // 2)
        names[own] = [f"{number}/{piece:.0f}" for piece in elapsed / (elapsed[-1] + 1e-3) * pieces // 1]
    return rows.assign(tracklet=names)


def _pairs(tracklets: Tracklets) -> Iterator[Ints]:
    """Pairs far enough apart to fix an orbit, and near enough to leave the revolutions plain; new tracklets first."""
    epochs = tracklets.attributables.epoch_s
    stations = tracklets.table["station"].to_numpy()
    speed = max(float(np.median(np.linalg.norm(tracklets.attributables.rate, axis=1))), _SLOWEST_RAD_S)
    first = np.repeat(np.arange(len(epochs)), 3)
    aim = np.searchsorted(epochs, epochs + _BEST_GAP_RAD / speed).repeat(3) + np.tile([-1, 0, 1], len(epochs))
    pairs = np.unique(np.column_stack([first, np.minimum(aim, len(epochs) - 1)]), axis=0)
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    gaps = np.maximum(np.diff(epochs[pairs])[:, 0], 1.0)
    costs = np.abs(np.log(gaps * speed / _BEST_GAP_RAD)) + 2 * (stations[pairs[:, 0]] != stations[pairs[:, 1]])
    for _ in range(min(_PAIRS, len(pairs))):
        best = int(costs.argmin())
        yield pairs[best]
        costs = costs + 2 * np.isin(pairs, pairs[best]).sum(axis=1)
        costs[best] = np.inf


def _seeds(arc: Arc, tracklets: Tracklets) -> Iterator[tuple[Ints, Floats]]:
    """Each pair with its orbits by the direct method, region by region."""
    pairs = list(_pairs(tracklets))
    for region in _REGIONS:
        prior = replace(for_foils(arc.prior) if region is ANY_ORBIT else arc.prior, region=region, e_sigma=None)
        gates = Gates.build(tracklets, region, prior.amr_max_m2_kg)
        search = Search(tracklets, gates, prior, arc.propagator, false_rejection=_FALSE_REJECTION)
        for pair in pairs:
            if gates.inside[pair].all():
                seeds = search_direct(search, pair[None]).seeds
                yield pair, (seeds if len(seeds) else first_orbits(search, pair[None])[2])[:_SEEDS]


def _constant_fit(arc: Arc, tracklets: Tracklets, group: Ints, start: Orbit) -> _Grown | None:
    prior = widened_for(arc.prior, start.amr_m2_kg)
    fits = fit_orbits(tracklets.normal, [group], rows_of([start]), prior, arc.propagator.forces, iterations=_ITERATIONS)
    good = fits.chi2[0] < _TOLERATED * fits.freedom[0] + _TOLERATED_FLOOR
    return _Grown(len(group), fits.orbit(0), float(fits.cost[0])) if good else None


def _wandering_fit(arc: Arc, tracklets: Tracklets, group: Ints, start: Orbit) -> _Grown | None:
    """The test is tighter than for a constant AMR, since this model can bend towards a stranger."""
    forces = arc.propagator.forces
    angles = Angles.of(tracklets.normal, np.sort(group))
    first, last = angles.middles_s.min(), angles.middles_s.max()
    pieces = forecast(forces, start.wander, first, last).pieces if start.wander else as_piece(rows_of([start])[0])
    smoothed = smooth_orbit(angles, pieces, for_foils(arc.prior), forces, ROUGH)
    if smoothed is None or smoothed.p_value < _FALSE_REJECTION or blames_sunlight_wrongly(smoothed.wander):
        return None
    return _Grown(len(group), smoothed.orbit(last, forces), smoothed.chi2)


def _lengthened(fit: _Fit, tracklets: Tracklets, pair: Ints, best: _Grown) -> _Grown:
    """The orbit of a pair with as many more tracklets as it takes in, doubling the arc at each step."""
    epochs = tracklets.attributables.epoch_s
    group = pair
    left = np.setdiff1d(np.arange(len(epochs)), pair)
    refusals = 0
    one_by_one = 0
    while len(left) and refusals < _MOST_REFUSALS:
        first = epochs[group].min()
        last = epochs[group].max()
        distances = np.maximum(first - epochs[left], epochs[left] - last)
        order = np.argsort(distances, kind="stable")
        count = 1 if one_by_one else max(int(np.sum(distances <= last - first)), 1)
        trial = fit(np.concatenate([group, left[order[:count]]]), best.orbit)
        if trial:
            group = np.concatenate([group, left[order[:count]]])
            best = trial
            refusals = 0
        if trial or count == 1:
            left = left[order[count:]]
            one_by_one = max(one_by_one - 1, 0)
            refusals = refusals + (not trial)
        else:
            one_by_one = count
    return best
