"""From tracklets to objects: the search, the final orbits, and which objects may continue others."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from orekit_iod.core.arrays import Flags
from orekit_iod.core.parallel import Pool
from orekit_iod.fitting.fits import FALSE_REJECTION
from orekit_iod.fitting.verdict import UNCONFIRMED_REASON
from orekit_iod.iod.gates import OUTSIDE, may_lie_in, warn_of_outside
from orekit_iod.linking import stages
from orekit_iod.linking.chance import log_odds
from orekit_iod.linking.continuity import Heir, LinkedObject, as_track, carried_on, heirs_of
from orekit_iod.linking.decisions import FORBIDDEN, Decisions, bound
from orekit_iod.linking.final_orbits import final_orbits
from orekit_iod.linking.mixtures import possible_mixtures
from orekit_iod.linking.near_misses import Manoeuvres, find_manoeuvres
from orekit_iod.linking.nights import Horizons
from orekit_iod.linking.stages import Linked, Rules, Stored
from orekit_iod.linking.survey import Ages, Group, Track
from orekit_iod.storage.checkpoint import Checkpoints
from orekit_iod.tracklets.errors import StationErrors
from orekit_iod.tracklets.preparation import Tracklets

DOUBTFUL = "not told from its neighbours"


@dataclass(frozen=True, eq=False)
class Linking:
    """The objects in order of their first tracklets, and what is known of the other tracklets."""

    objects: list[LinkedObject]
    may_follow: dict[int, tuple[int, float]]  # by object: an earlier one that it may continue, and the log of the odds
    manoeuvres: Manoeuvres
    hints: list[Track]  # groups that are too small for an object
    reasons: dict[int, str]  # why a tracklet is unlinked, unless it is simply that nothing fits it
    candidates: dict[int, list[int]]  # by tracklet that is `DOUBTFUL`, the objects of which it may be
    continued: list[
        Group
    ]  # for each object with closed tracklets or decisions, its members before the update; else empty
    errors: StationErrors
    corrected: Tracklets  # with those errors applied
    mixtures: Flags  # the objects that may hold tracklets of several

    def extended(self, objects: Sequence[LinkedObject], continued: Sequence[Group]) -> "Linking":
        """The linking with further objects, which rest on known orbits."""
        mixtures = np.append(self.mixtures, np.zeros(len(objects), dtype=bool))
        return replace(
            self, objects=[*self.objects, *objects], continued=[*self.continued, *continued], mixtures=mixtures
        )


def find_objects(
    tracklets: Tracklets,
    known: Sequence[LinkedObject],
    decisions: Decisions,
    new: Flags,
    horizons: Horizons,
    rules: Rules,
    errors: StationErrors,
    pool: Pool,
    checkpoints: Checkpoints,
) -> Linking:
    """Add the `new` tracklets to the `known` objects, link the rest, and fit the orbits that have changed."""
    inside = np.isin(np.arange(len(tracklets)), [k for item in known for k in item.members])
    inside[~inside] = may_lie_in(tracklets.attributables[np.flatnonzero(~inside)], rules.prior.region)
    warn_of_outside(inside, rules.prior.region)
    reasons = dict.fromkeys(np.flatnonzero(~inside).tolist(), OUTSIDE)
    starts_s = tracklets.table["first_s"].to_numpy()
    past, settled = np.searchsorted(np.maximum.accumulate(starts_s), horizons).tolist()
    ages = ages_of(tracklets, known, new, past)
    linked = stages.link(tracklets, _stored(tracklets, known, settled), inside, ages, rules, errors, pool, checkpoints)
    heirs = bound(heirs_of(known, linked.tracks, past, settled, rules.least), known, decisions, linked, rules.least)

    # An object with no new tracklet keeps its orbit to the last digit, unless its angles are now corrected otherwise.
    stale = linked.errors.retimed(errors, tracklets) | (linked.errors.leaves_a_bias != errors.leaves_a_bias)
    current = [item for item in known if not stale[list(item.members)].any()]
    return finished(linked, heirs, current, decisions, reasons, rules, pool, checkpoints)


def _stored(tracklets: Tracklets, known: Sequence[LinkedObject], settled: int) -> Stored:
    """The objects as the search takes them. The old ones keep their tracklets numbered under `settled`."""
    tracks = [as_track(tracklets, item) for item in known]
    forecasts = [
        (track, item.orbit) for track, item in zip(tracks, known, strict=True) if item.p_value > FALSE_REJECTION
    ]
    groups = [tuple(k for k in item.members if k < settled) for item in known if item.since_s is not None]
    return Stored(tracks, forecasts, groups)


def ages_of(tracklets: Tracklets, known: Sequence[LinkedObject], new: Flags, past: int) -> Ages:
    old = [k for item in known if item.since_s is not None for k in item.members]
    first_new = np.flatnonzero(new).min(initial=len(tracklets))
    examined = frozenset(item.members for item in known if item.members[-1] < first_new)
    return Ages(new, np.isin(np.arange(len(tracklets)), old), past, examined)


def finished(
    linked: Linked,
    heirs: Sequence[Heir],
    current: Sequence[LinkedObject],
    decisions: Decisions,
    reasons: Mapping[int, str],
    rules: Rules,
    pool: Pool,
    checkpoints: Checkpoints,
) -> Linking:
    """The heirs as objects. Each is fitted, unless one of the `current` objects has the same tracklets."""
    tracklets = linked.tracklets
    starts_s = tracklets.table["first_s"].to_numpy()
    old = linked.survey.ages.old
    forbidden = [k for decision in decisions.values() for k in decision.forbidden]
    reasons = {**reasons, **dict.fromkeys(forbidden, FORBIDDEN)}
    fitted = {item.members: item for item in current}
    changed = [heir for heir in heirs if heir.track and heir.members not in fitted]
    finals = final_orbits(linked, changed, fitted.keys(), rules, pool, checkpoints)
    for (track, earlier, members, _), final in zip(changed, finals, strict=True):
        assert track
        if final:
            times_s = starts_s[list(members)], starts_s[track.members[0]]
            orbit = carried_on(earlier, final.orbit, *times_s, rules.prior.assumptions)
            if np.isnan(track.score):
                track = track._replace(score=final.log_likelihood + linked.survey.worth([track.members])[0])
            odds = log_odds(linked.survey, linked.excess, track)
            odds = earlier.log_odds if earlier and np.isnan(odds) else odds  # A Kalman update does not weigh the arc.
            since_s = earlier.since_s if earlier else None
            fitted[members] = LinkedObject(members, orbit, final.p_value, odds, since_s, final.checked)
        else:
            reasons.update(dict.fromkeys(track.members, UNCONFIRMED_REASON))
    standing = [(heir, item) for heir in heirs if (item := fitted.get(heir.members) or _as_it_was(heir, old))]
    objects = [item for _, item in standing]

    numbers = {item.members: number for number, item in enumerate(objects)}
    may_follow = {
        numbers[candidate.later]: (numbers[candidate.earlier], candidate.log_odds)
        for candidate in sorted(linked.candidates, key=lambda candidate: candidate.log_odds)
        if candidate.later in numbers and candidate.earlier in numbers
    }
    manoeuvres = find_manoeuvres(linked.survey, list(numbers), [item.orbit for item in objects], forbidden, pool)
    owners = {k: number for group, number in numbers.items() for k in group}
    candidates = {
        k: sorted({owners[group[0]] for group in groups if group[0] in owners})
        for k, groups in linked.doubtful.items()
        if k not in owners
    }
    reasons.update(dict.fromkeys(candidates, DOUBTFUL))
    hints = linked.hints
    continued = [
        heir.earlier.members if heir.earlier and (heir.held or item.since_s is not None) else ()
        for heir, item in standing
    ]
    mixtures = possible_mixtures(tracklets, linked.survey, objects)
    found = objects, may_follow, manoeuvres, hints, reasons, candidates, continued
    return Linking(*found, linked.errors, linked.corrected, mixtures)


def _as_it_was(heir: Heir, old: Flags) -> LinkedObject | None:
    """An object that has no new orbit keeps its last, if that is of the same tracklets, or it is old or held."""
    earlier = heir.earlier
    if earlier is None or (earlier.since_s is None and not heir.held and not set(earlier.members) <= set(heir.members)):
        return None
    return replace(earlier, members=tuple(k for k in heir.members if k in earlier.members or old[k]))
