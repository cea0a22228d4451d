"""From tracklets to objects: the linker's stages in order."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orekit_iod.constants import ARCSEC
from orekit_iod.core.arrays import Flags
from orekit_iod.core.orbit import Orbit, rows_of
from orekit_iod.core.parallel import Pool
from orekit_iod.fitting.priors import Prior
from orekit_iod.iod.gates import Gates
from orekit_iod.linking import stages
from orekit_iod.linking.checkpoint import Checkpoints
from orekit_iod.linking.growth import REACH_DAYS
from orekit_iod.linking.near_misses import Manoeuvres, find_manoeuvres
from orekit_iod.linking.survey import Group, Track, observing_clock
from orekit_iod.propagation.protocol import Propagator
from orekit_iod.tracklets.errors import with_shared_error
from orekit_iod.tracklets.preparation import Tracklets

log = logging.getLogger(__name__)
OUTSIDE = "outside the region"
UNCONFIRMED = "orbit not confirmed"


@dataclass(frozen=True, eq=False)
class LinkedObject:
    members: Group
    orbit: Orbit
    rms_arcsec: float
    p_value: float


@dataclass(frozen=True, eq=False)
class Linking:
    """The objects in order of their first tracklets, and what is known of the other tracklets."""

    objects: list[LinkedObject]
    manoeuvres: Manoeuvres
    hints: list[Track]  # groups that are too small for an object
    reasons: dict[int, str]  # by tracklet, where it is not that nothing fits it
    searched: Flags  # the tracklets that were looked at in this run
    shared: float  # the error common to each tracklet, in units of the noise of a point


def find_objects(
    tracklets: Tracklets,
    known: Sequence[LinkedObject],
    new: Flags,
    least: int,
    prior: Prior,
    confirm: Propagator,
    shared: float,
    pool: Pool,
    checkpoints: Checkpoints,
) -> Linking:
    """Add the `new` tracklets to the `known` objects, link the rest, and fit the orbits that have changed."""
    outside = ~Gates.build(tracklets, prior.region, prior.amr_max_m2_kg).inside
    if outside.sum() > len(tracklets) / 2:
        log.warning(f"{outside.sum():,} of {len(tracklets):,} tracklets lie outside the region. Try another --region.")
    reasons = dict.fromkeys(np.flatnonzero(outside).tolist(), OUTSIDE)
    searched = _near_in_time(tracklets, new)
    starts = [Track(item.members, rows_of([item.orbit])[0], 0.0) for item in known]
    linked = stages.link(
        tracklets, starts, searched & ~outside, least, prior, confirm.forces, shared, pool, checkpoints
    )

    # An object with no new tracklet keeps its orbit to the last digit.
    unchanged = {item.members: item for item in known}
    objects = [unchanged[track.members] for track in linked.tracks if track.members in unchanged]
    changed = [track for track in linked.tracks if track.members not in unchanged]
    fits = stages.final_fits(with_shared_error(tracklets, linked.shared), changed, prior, confirm, pool, checkpoints)
    for index, (track, rms_rad, p_value) in enumerate(zip(changed, fits.rms_rad, fits.p_value, strict=True)):
        if np.isfinite(fits.chi2[index]):
            objects.append(LinkedObject(track.members, fits.orbit(index), rms_rad / ARCSEC, p_value))
        else:
            reasons.update(dict.fromkeys(track.members, UNCONFIRMED))
    objects.sort(key=lambda item: item.members)

    groups = [item.members for item in objects]
    manoeuvres = find_manoeuvres(linked.survey, groups, [item.orbit for item in objects], pool)
    return Linking(objects, manoeuvres, linked.hints, reasons, searched, linked.shared)


def _near_in_time(tracklets: Tracklets, new: Flags) -> Flags:
    """Which tracklets could make a seed with a new one."""
    clock = observing_clock(tracklets.attributables.epoch_s)
    times = clock[new]
    return np.searchsorted(times, clock - REACH_DAYS) < np.searchsorted(times, clock + REACH_DAYS, "right")
