"""The one test of a merge: the arcs are fitted as one object, and that evidence is set against theirs as several."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from orekit_iod.core.parallel import Pool
from orekit_iod.fitting.burns import LARGE
from orekit_iod.linking.merging.proposals import Proposal
from orekit_iod.linking.survey import UNWEIGHED, Group, Survey, Track
from orekit_iod.linking.tasks import in_chunks


class Merge(NamedTuple):
    """A proposal, the log of the odds that its arcs are of one object, and their `joint` track once it is fitted.

    See the manual (equations.md, eq. 48).
    """

    proposal: Proposal
    log_odds: float
    joint: Track | None = None

    @property
    def earlier(self) -> Group:
        return self.proposal.arcs[0].members

    @property
    def later(self) -> Group:
        return self.proposal.arcs[-1].members


class MergeTest:
    """Weighs proposals. Each arc is fitted alone only once, by the estimator that also makes the joint fits."""

    def __init__(self, survey: Survey, pool: Pool) -> None:
        self._survey = survey
        self._pool = pool
        self._alone: dict[Group, float] = {}

    def __call__(self, proposals: Sequence[Proposal]) -> list[Merge]:
        joints: list[Track] = in_chunks(self._pool, partial(_joint_fits, self._survey), proposals)
        unweighed = {
            arc.members: arc
            for proposal, joint in zip(proposals, joints, strict=True)
            for arc in proposal.arcs
            if math.isfinite(joint.score) and math.isfinite(proposal.log_prior_odds) and arc.members not in self._alone
        }
        scores = in_chunks(self._pool, partial(_scores_alone, self._survey), list(unweighed.values()))
        self._alone.update(zip(unweighed, scores, strict=True))
        return [Merge(own, self._log_odds(own, joint), joint) for own, joint in zip(proposals, joints, strict=True)]

    def _log_odds(self, proposal: Proposal, joint: Track) -> float:
        if proposal.log_prior_odds == math.inf and joint.score != -math.inf:
            return math.inf
        if not math.isfinite(joint.score):
            return -math.inf
        # Each arc counts with its best known score, and at least as unrelated tracklets. A satellite's may be NaN.
        apart = sum(np.nanmax([self._alone[arc.members], arc.score, 0.0]) for arc in proposal.arcs)
        # The scores pay the search's margin of safety for long gaps, which is no part of the evidence.
        margins = self._survey.gap_costs([joint.members, *proposal.groups])
        log_bayes_factor = float(joint.score - apart + margins[0] - margins[1:].sum())
        log_odds = min(log_bayes_factor + proposal.log_prior_odds, proposal.max_log_odds)
        if joint.kinds is not None and joint.kinds[len(proposal.arcs[0].members) - 1] == LARGE:
            log_odds += proposal.large_burn_log_odds
        return log_odds


def _fitted(survey: Survey, start: Track) -> Track:
    """The track with its orbit and its score, which is minus infinity if no orbit passes the χ² test.

    Only the start's motion model is fitted. Letting all models compete costs five times as much and makes nearly the
    same merges, and they do compete in the final fit.
    """
    return survey.smoothed(start)[0] if start.kinds is None else survey.thrusting(start)


def _joint_fits(survey: Survey, proposals: Sequence[Proposal]) -> list[Track]:
    """Arcs that are known to be of one object are spared the χ² test, and fail only if they have no orbit at all."""
    joints = []
    for proposal in proposals:
        start = proposal.start(survey) if callable(proposal.start) else proposal.start
        certain = proposal.log_prior_odds == math.inf
        if certain and start.members in survey.ages.examined:
            joints.append(start._replace(score=UNWEIGHED))  # The stored orbit still holds.
            continue
        starts = [start]
        if start.kinds is not None and not certain and all(arc.kinds is None for arc in proposal.arcs):
            starts.append(start._replace(kinds=None))  # what looks like a first burn may be a change of the SRP
        tested = survey.lenient if certain else survey
        joints.append(max((_fitted(tested, own) for own in starts), key=lambda joint: joint.score))
    return joints


def _scores_alone(survey: Survey, arcs: Sequence[Track]) -> list[float]:
    return [_fitted(survey.lenient, arc).score for arc in arcs]
