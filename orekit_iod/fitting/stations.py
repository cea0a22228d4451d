"""The stations' errors, estimated from the objects that they have seen.

The scatter within tracklets gives the noise. For the shared errors and biases, each orbit is marginalised under every
SRP model, so that a fragment's varying SRP is not blamed on the station. Long arcs are cut into stretches, and those
that fit far worse than usual are left out.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri

from orekit_iod.constants import ARCSEC, DAY
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.parallel import Pool
from orekit_iod.core.station import Station, night_numbers, night_of
from orekit_iod.fitting.angles import Angles
from orekit_iod.fitting.biases import FEWEST_OBJECTS, STATION_SIZE, clock_differences, shown_biases
from orekit_iod.fitting.network import MISFIT_CHANCE, SIGNIFICANT, Network
from orekit_iod.fitting.priors import Prior
from orekit_iod.fitting.stretches import NIGHT, Sighted, Stretch
from orekit_iod.kernels.layout import SEGMENT_SRP, SIZE
from orekit_iod.kernels.measurement import WEIGHT
from orekit_iod.propagation.segments import segment_states
from orekit_iod.tracklets.errors import BIAS_COUNT, LARGE_OFFSET_ARCSEC, NightClock, Scatter, StationErrors
from orekit_iod.tracklets.points import Points
from orekit_iod.tracklets.preparation import Tracklets

Arcs = Sequence[tuple[Sequence[int] | Ints, Floats]]
"""For each object, the numbers of its tracklets and the segments of an orbit that fits them."""

_SHORTEST = 3  # tracklets: an orbit absorbs any offsets of two
_LONGEST = 20  # tracklets in a stretch, whose cost is cubic in them; a longer arc is cut up
_SHORTEST_HALF = 4  # tracklets: the fewest with more angles than an orbit has unknowns
# An SRP that varies by more may also vary within a segment, by enough to look like an error of the station.
_STEADY_M2_KG = 0.05
_SAMPLE = 250  # stretches of each station, which fix its sigmas to a few per cent
_VOTERS = 30  # stretches of a station that are enough to judge its nights without those of a varying SRP
_SAME_NOISE = 0.1  # a smaller change of the noise is not worth making
_LEAST_NOISE = 0.3  # of the stated one: points that agree better have probably been smoothed
_TRUSTED = 50  # tracklets: with fewer, the noise is never lowered, since a shared error could hide behind it
_OWN_RATE = 4  # points: a tracklet with as many shows its noise about its own rate, whatever the orbit's error


class _Part(NamedTuple):
    """Some tracklets of the arc with the number `owner`, and the segments of its orbit."""

    owner: int
    group: Ints
    segments: Floats


def estimate_station_errors(
    tracklets: Tracklets, stations: Mapping[str, Station], arcs: Arcs, prior: Prior, forces: ForceModel, pool: Pool
) -> StationErrors:
    """The errors of the stations of `tracklets`, which are as `prepare_tracklets` gave them."""
    codes, index = pd.factorize(tracklets.table["station"], sort=True)
    names = list(index)
    size = BIAS_COUNT * len(names)
    estimates = {name: Scatter.stated(stations[name]) for name in names}
    errors = StationErrors(dict(stations), estimates, np.zeros((len(names), BIAS_COUNT)), np.zeros((size, size)))
    steady, unsteady = _sampled(arcs, codes)
    if not (steady or unsteady):
        return errors
    factors = _noise_factors(tracklets, codes, steady, forces, pool) if steady else {}
    estimates = {name: replace(estimates[name], noise_factor=factors.get(k, 1.0)) for k, name in enumerate(names)}
    errors = replace(errors, estimates=estimates)

    points = errors.applied(tracklets).normal
    epochs_s = tracklets.attributables.epoch_s
    nights = night_numbers([stations[names[code]] for code in codes], epochs_s)
    rates = tracklets.attributables.sky_rates
    axes = np.array([stations[name].itrf_axes for name in names])
    parts: dict[Stretch, _Part] = {}

    def stretches_of(some: Sequence[_Part]) -> list[Stretch]:
        tasks = [(points.only(part.group), part.segments, axes[codes[part.group]]) for part in some]
        made = {
            Stretch.of(seen, part.owner, codes[part.group], nights[part.group], rates[part.group], len(names)): part
            for part, seen in zip(some, pool.map(partial(Sighted.of, prior, forces), tasks), strict=True)
            if seen
        }
        parts.update(made)
        return list(made)

    def halves(stretches: Sequence[Stretch]) -> list[Stretch]:
        return stretches_of([half for stretch in stretches for half in _halves(parts[stretch], epochs_s)])

    stated = np.array([(0.0, stations[name].night_sigma_arcsec ** 2) for name in names])
    night_stations = codes[np.unique(nights, return_index=True)[1]]
    network = Network(stretches_of(steady), stretches_of(unsteady), halves, stated, night_stations)
    if not parts:
        return errors
    counts = np.bincount(np.concatenate([codes[part.group] for part in parts.values()]), minlength=len(names))
    shown = _shown_errors(errors, network, tracklets, nights, counts)
    return (
        _with_offsets_unapplied(shown)
        if not nights.any() and shown.largest_offset_arcsec > LARGE_OFFSET_ARCSEC
        else shown
    )


def _shown_errors(
    errors: StationErrors, network: Network, tracklets: Tracklets, nights: Ints, counts: Ints
) -> StationErrors:
    """`errors` with what the network shows. An error that is not corrected widens the stations' variances."""
    names = list(errors.estimates)
    found, verdict = network.solved()
    first = network.first_night
    of_nights = network.prior_sigmas(verdict.possible)[first:][verdict.possible]
    evidence = found.evidence.marginalised(np.concatenate([np.zeros(first), of_nights]))
    if len({stretch.owner for stretch, _ in found.well_fitted}) < FEWEST_OBJECTS:
        evidence = replace(evidence, gradient=0 * evidence.gradient)
    biases, covariance, sites = shown_biases(evidence, with_sites=bool(nights.any()))

    excess = found.excess.copy()
    if sites:
        applied = np.pad(biases, ((0, 0), (0, STATION_SIZE - BIAS_COUNT))).ravel()
        excess = network.excess_at(found, np.concatenate([applied, found.parameters[first:]]))
    clocks = []
    for night in np.flatnonzero(verdict.possible):
        own = nights == night
        code = network.night_stations[night]
        day = night_of(errors.stations[names[code]], tracklets.attributables.epoch_s[own][0])
        error_s, sigma_s, _, sure = (values[night].item() for values in verdict)
        objects = len({stretch.owner for stretch in network.stretches + network.unsteady if night in stretch.nights})
        clocks.append(NightClock(names[code], int(day), error_s, sigma_s, sure, objects))
        if not sure:
            shift = (
                np.hypot(error_s, sigma_s)
                * np.median(np.linalg.norm(tracklets.attributables.rate[own], axis=1))
                / ARCSEC
            )
            excess[code, NIGHT] = max(excess[code, NIGHT], shift**2 / 2)

    estimates = {
        name: Scatter(
            errors.estimates[name].noise_factor,
            float(np.hypot(errors.stations[name].tracklet_sigma_arcsec, of_tracklet)),
            float(np.hypot(errors.stations[name].night_sigma_arcsec, of_night)),
        )
        for name, (of_tracklet, of_night) in zip(names, np.sqrt(excess), strict=True)
    }
    reference = int(counts.argmax())
    differences = clock_differences(evidence, reference, list(sites))
    return StationErrors(
        errors.stations,
        estimates,
        biases,
        covariance,
        names[reference],
        {names[k]: differences[k].tolist() for k in np.flatnonzero(counts)},
        night_clocks=tuple(clocks),
        site_errors_km={names[k]: site.tolist() for k, site in sites.items()},
    )


def _with_offsets_unapplied(errors: StationErrors) -> StationErrors:
    """The errors with their biases unapplied, for a large offset that rests on one night of one station.

    Such data cannot tell the offset from a wrong convention or site, and hardly observe it along the track. Removing
    only the observed part would move every orbit off its angles, and make it seem exact.
    """
    estimates = {name: replace(own, noise_factor=max(own.noise_factor, 1.0)) for name, own in errors.estimates.items()}
    unbiased = replace(errors, biases=0 * errors.biases, bias_covariance=0 * errors.bias_covariance)
    return replace(unbiased, estimates=estimates, unproven_offset_arcsec=errors.largest_offset_arcsec)


def _sampled(arcs: Arcs, codes: Ints) -> tuple[list[_Part], list[_Part]]:
    """Stretches of the arcs with a steady SRP, spread evenly over those of each station; and others, if they're few."""
    steady: list[_Part] = []
    unsteady: list[_Part] = []
    for owner, (group, segments) in enumerate(arcs):
        if len(group) >= _SHORTEST:
            kind = steady if segments[:, SEGMENT_SRP].std(axis=0).max() < _STEADY_M2_KG else unsteady
            kind += [
                _Part(owner, part, segments) for part in np.array_split(np.sort(group), -(-len(group) // _LONGEST))
            ]

    def spread(parts: list[_Part], wanted: Ints) -> list[_Part]:
        by_station: dict[int, list[int]] = {}
        for number, part in enumerate(parts):
            for code in set(codes[part.group][wanted[codes[part.group]] > 0]):
                by_station.setdefault(code, []).append(number)
        chosen = {number for code, own in by_station.items() for number in own[:: -(-len(own) // wanted[code])]}
        return [parts[number] for number in sorted(chosen)]

    count = codes.max(initial=0) + 1
    counts = np.bincount([code for part in steady for code in set(codes[part.group])], minlength=count)
    return spread(steady, np.full(count, _SAMPLE)), spread(unsteady, _VOTERS - counts)


def _halves(part: _Part, epochs_s: Floats) -> list[_Part]:
    """A stretch cut at its longest gap, where a burn is likeliest. Of gaps of as many days, the middle one is cut."""
    cuts = np.arange(_SHORTEST_HALF, len(part.group) - _SHORTEST_HALF + 1)
    if not len(cuts):
        return []
    days = np.round(np.diff(epochs_s[part.group]) / DAY)
    cut = max(cuts, key=lambda cut: (days[cut - 1], -abs(2 * cut - len(part.group))))
    return [part._replace(group=half) for half in np.split(part.group, [cut])]


def _scatters(forces: ForceModel, task: tuple[Points, Floats]) -> Floats:
    """For each tracklet, the χ² of its residuals about their mean or their line, and its degrees of freedom (t, 2)."""
    points, segments = task
    count = len(points.counts)
    angles = Angles.of(points, np.arange(count))
    misses = angles.misses(segment_states(forces, segments, angles.times_s))[0]
    weights = points.rows[:, WEIGHT, None] ** 2

    def sums(values: Floats) -> Floats:
        return np.add.reduceat(values * weights, points.starts[:-1])

    misses = misses - (sums(misses) / points.information[:, None])[points.owners]
    times_s = (angles.times_s - angles.middles_s)[:, None]
    times_s = times_s - (sums(times_s) / points.information[:, None])[points.owners]
    of_rate = np.sum(sums(misses * times_s) ** 2 / sums(times_s**2), axis=1)
    lined = points.counts >= _OWN_RATE
    freedom = 2 * (points.counts - 1) - np.where(lined, 2, max(SIZE / count - 2, 0))
    return np.column_stack([sums(misses**2).sum(axis=1) - lined * of_rate, freedom])


def _noise_factors(
    tracklets: Tracklets, codes: Ints, parts: Sequence[_Part], forces: ForceModel, pool: Pool
) -> dict[int, float]:
    """The ratio of actual to stated noise, for the stations where it differs significantly from one."""
    tasks = [(tracklets.raw.only(part.group), part.segments) for part in parts]
    chi2, freedom = np.concatenate(pool.map(partial(_scatters, forces), tasks)).T
    numbers = np.concatenate([part.group for part in parts])
    chi2 = chi2 * tracklets.table["noise_factor"].to_numpy(float)[numbers] ** 2
    factors = {}
    for code in np.unique(codes[numbers][np.isfinite(chi2)]):
        own = (codes[numbers] == code) & np.isfinite(chi2)
        own &= chi2 <= np.median(chi2[own] / chdtri(freedom[own], 0.5)) * chdtri(freedom, MISFIT_CHANCE)
        factor = max(np.sqrt(chi2[own].sum() / freedom[own].sum()), _LEAST_NOISE)
        clear = abs(np.log(factor)) > max(SIGNIFICANT / np.sqrt(2 * freedom[own].sum()), _SAME_NOISE)
        if clear and (factor > 1 or own.sum() >= _TRUSTED):
            factors[int(code)] = float(factor)
    return factors
