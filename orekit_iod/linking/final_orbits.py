"""The final orbit of each track, and Orekit's check of a sample of them."""

import logging
import math
from collections.abc import Callable, Container, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from orekit_iod.core.failures import unless_it_fails
from orekit_iod.core.force_history import BALLISTIC, SEGMENT_S
from orekit_iod.core.orbit import Orbit, keplerian_elements
from orekit_iod.core.parallel import Pool, slices
from orekit_iod.fitting.angles import Angles
from orekit_iod.fitting.confirmation import confirmed
from orekit_iod.fitting.estimate import estimate
from orekit_iod.fitting.evidence import log_likelihood
from orekit_iod.fitting.fits import FALSE_REJECTION
from orekit_iod.fitting.priors import Prior
from orekit_iod.fitting.systematics import station_angles
from orekit_iod.fitting.verdict import widened
from orekit_iod.formats.text.files import quoted
from orekit_iod.kernels.measurement import TIME
from orekit_iod.linking.carrying import carried_forward
from orekit_iod.linking.continuity import Heir
from orekit_iod.linking.stages import Linked, Rules
from orekit_iod.linking.survey import Group, Survey, Track, by_prior
from orekit_iod.propagation import make_propagator
from orekit_iod.propagation.compiled import CompiledPropagator
from orekit_iod.propagation.protocol import Propagator
from orekit_iod.propagation.segments import segment_states
from orekit_iod.propagation.trajectories import Trajectory
from orekit_iod.storage.checkpoint import Checkpoints
from orekit_iod.storage.codec import Record, decode_orbit, encode_orbit
from orekit_iod.tracklets.errors import StationErrors
from orekit_iod.tracklets.preparation import Tracklets

log = logging.getLogger(__name__)
# Final fits are saved in blocks, so that a killed run loses little, and shared out a few at a time.
_BLOCKS = 16
_SMALLEST_BLOCK = 128
_TASK = 4
# The propagators differ by the kind of orbit, so the extremes matter most. A sample's orbits are fitted a second time,
# which for few objects would cost more than checking them all. Nor is it worth carrying so few orbits forward.
_FEW_OBJECTS = 24
_LEAST_SAMPLE = 8
_SAMPLED_SHARE = 0.02


class FinalOrbit(NamedTuple):
    """The orbit at the first point of the last tracklet. A poor fit has its covariance scaled by its reduced χ²."""

    orbit: Orbit
    p_value: float
    log_likelihood: float
    checked: bool  # by Orekit


def final_orbits(
    linked: Linked, heirs: Sequence[Heir], current: Container[Group], rules: Rules, pool: Pool, checkpoints: Checkpoints
) -> list[FinalOrbit | None]:
    """The orbit of each heir's track, or None. Orekit checks a sample, and all of them if one of those fails.

    The stored orbits of the `current` groups still hold, so they may be carried forward instead of being fitted anew.
    """
    few = len(heirs) <= _FEW_OBJECTS
    carriable = {heir.members for heir in heirs if not few and heir.earlier and heir.earlier.members in current}
    confirm = make_propagator(rules.confirmed_by, rules.forces)
    work = partial(_fit_tracks, linked.corrected, linked.errors, linked.survey, confirm, carriable)

    def fitted(numbers: Sequence[int], stage: str, *, check: bool) -> list[FinalOrbit | None]:
        return _in_blocks(partial(work, check), [heirs[number] for number in numbers], stage, pool, checkpoints)

    every = range(len(heirs))
    if rules.check_all or few or confirm.name == CompiledPropagator.name:
        return fitted(every, "finals", check=True)
    finals = fitted(every, "unchecked", check=False)
    sample = _sample({number: final.orbit for number, final in enumerate(finals) if final and not final.checked})
    checked = dict(zip(sample, fitted(sample, "sample", check=True), strict=True))
    if not all(checked.values()):
        log.warning("Orekit disagrees with an orbit of the sample, so it checks them all.")
        return fitted(every, "finals", check=True)
    return [checked.get(number, final) for number, final in enumerate(finals)]


def _sample(orbits: dict[int, Orbit]) -> list[int]:
    """The extremes of AMR, eccentricity and perigee, one orbit of each behaviour, and some evenly spread."""
    if not orbits:
        return []
    a, e = keplerian_elements(np.array([orbit.state_si for orbit in orbits.values()])).T[:2]
    values = np.array([[orbit.amr_m2_kg for orbit in orbits.values()], e, a * (1 - e)])
    behaviours = np.unique([orbit.behaviour for orbit in orbits.values()], return_index=True)[1]
    spread = np.linspace(0, len(orbits) - 1, max(_LEAST_SAMPLE, math.ceil(_SAMPLED_SHARE * len(orbits)))).astype(int)
    return np.array(list(orbits))[
        np.unique([*values.argmin(axis=1), *values.argmax(axis=1), *behaviours, *spread])
    ].tolist()


def _in_blocks(
    work: Callable[[Sequence[Heir]], list[FinalOrbit | None]],
    heirs: Sequence[Heir],
    stage: str,
    pool: Pool,
    checkpoints: Checkpoints,
) -> list[FinalOrbit | None]:
    title = "Fitting orbits" if stage == "unchecked" else "Confirming orbits"
    finals: list[FinalOrbit | None] = []
    for block in slices(len(heirs), max(_SMALLEST_BLOCK, len(heirs) // _BLOCKS)):
        pool.report(title, block.start, len(heirs))
        some = heirs[block]
        name = f"{stage}-{block.start}"
        if not (records := checkpoints.load(name)):
            parts = pool.map(work, [some[part] for part in slices(len(some), _TASK)])
            records = [_record(final) for part in parts for final in part]
            checkpoints.save(name, records)
        finals += map(_final, records)
    pool.report(title, len(heirs), len(heirs))
    return finals


def _fit_tracks(
    tracklets: Tracklets,
    errors: StationErrors,
    survey: Survey,
    confirm: Propagator,
    carriable: Container[Group],
    check: bool,
    heirs: Sequence[Heir],
) -> list[FinalOrbit | None]:
    tracks = [heir.track for heir in heirs if heir.track]
    priors = {track.members: prior for prior, some in by_prior(survey, tracks) for track in some}
    needs_orekit = check and confirm.name != CompiledPropagator.name

    def final(track: Track, heir: Heir) -> FinalOrbit | None:
        states = partial(segment_states, confirm.forces, track.path)
        angles_of = partial(station_angles, errors, tracklets, states=states)
        epoch_s = round(float(tracklets.raw.of(track.members[-1:])[0, TIME]), 6)
        prior = priors[track.members]
        may_carry = heir.members in carriable and not needs_orekit
        if may_carry and (orbit := carried_forward(survey, heir, angles_of, prior, epoch_s)):
            assert heir.earlier
            return FinalOrbit(orbit, track.p_value if np.isfinite(track.score) else heir.earlier.p_value, np.nan, False)
        earlier = heir.earlier.orbit if heir.earlier else None
        return _final_orbit(angles_of(track.members), track, epoch_s, prior, confirm, earlier, check)

    finals = []
    for track, heir in zip(tracks, heirs, strict=True):
        subject = f"The object of tracklet {quoted(tracklets.names[track.members[0]])}"
        finals.append(unless_it_fails(subject, partial(final, track, heir), lambda _: None))
    return finals


def _final_orbit(
    angles: Angles, track: Track, epoch_s: float, prior: Prior, confirm: Propagator, earlier: Orbit | None, check: bool
) -> FinalOrbit | None:
    """The estimated orbit, or None unless `confirm` agrees with it. Only the part after `earlier` is checked.

    An orbit that only Orekit can propagate goes to it even without `check`.
    """
    if (found := estimate(angles, track.guess, prior, confirm.forces)) is None:
        return None
    since_s = min(earlier.epoch_s, epoch_s) - SEGMENT_S if earlier else -np.inf
    dynamics = Trajectory.fitted(found.orbit(epoch_s), confirm.forces, confirm.name)
    check = (check or dynamics.propagator != CompiledPropagator.name) and confirm.name != CompiledPropagator.name
    if check:
        found, agreed = confirmed(found, angles, epoch_s, confirm, since_s)
        if not agreed:
            return None
    orbit = found.orbit(epoch_s)
    if earlier and earlier.behaviour != BALLISTIC:
        orbit = replace(orbit, wander=found.history)
    if found.p_value < FALSE_REJECTION:
        orbit = widened(orbit, np.sqrt(found.chi2 / max(found.freedom, 1)))
    return FinalOrbit(orbit, found.p_value, log_likelihood(found), check)


def _record(final: FinalOrbit | None) -> Record:
    if final is None:
        return {}
    figures = {"p_value": final.p_value, "log_likelihood": final.log_likelihood, "checked": float(final.checked)}
    return encode_orbit(final.orbit) | figures


def _final(record: Record) -> FinalOrbit | None:
    if not record:
        return None
    figures = float(record["p_value"]), float(record["log_likelihood"]), bool(record.get("checked", True))
    return FinalOrbit(decode_orbit(record), *figures)
