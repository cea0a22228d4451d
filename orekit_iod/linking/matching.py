"""Gating: which tracklets lie within the predicted uncertainty of an orbit."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from orekit_iod.constants import DAY
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.force_history import ForceHistory
from orekit_iod.kernels.attributables import EPOCH
from orekit_iod.kernels.attribution import GAIN, match_batch
from orekit_iod.kernels.layout import POSITION, STENCIL, unpack_rows
from orekit_iod.kernels.segments import spread_states
from orekit_iod.linking.survey import BIN_S, LONG_GAP_S, Group, Survey, has_high_amr
from orekit_iod.propagation.compiled import CompiledPropagator
from orekit_iod.propagation.segments import forecast, rough_element_covariances, segment_states

_NUDGE_M = 100.0  # a covariance is carried by neighbours this near, where motion is linear
_NUDGE_SIGMAS = 0.01  # or this many sigmas away, for the same reason
_SPANS = 2  # a track looks this many times its own span further than a seed does


def match(
    survey: Survey,
    clutter: Floats,
    groups: Sequence[Group],
    orbits: Floats,
    covariances: Floats,
    reach_days: float,
    firsts: Sequence[int] = (),
) -> tuple[Ints, Floats]:
    """`kernels.attribution.match_batch` for orbit rows of constant AMR. `firsts` are as in `_within_reach`."""
    members, bins = _within_reach(survey, groups, reach_days, firsts)
    # One night's arc is too uncertain to cross a long gap, and `match_tumbling` takes a high-AMR object across it.
    spans = survey.attributables[np.column_stack([members[:, 0], members.max(axis=1)]), EPOCH]
    near = np.searchsorted(
        survey.attributables[survey.index.pivots, EPOCH], spans + np.array([-LONG_GAP_S, LONG_GAP_S])
    )
    stays = (np.diff(spans)[:, 0] < DAY / 2) | has_high_amr(orbits, covariances)
    bins[stays] = np.clip(bins, near[:, :1], near[:, 1:])[stays]
    steps = np.minimum(bins[:, :1] + np.arange(np.diff(bins).max(initial=1)), np.maximum(bins[:, 1:] - 1, 0))
    sigmas, roots = _roots(covariances)
    scales = _NUDGE_M / np.maximum(np.linalg.norm(sigmas[:, POSITION], axis=1), _NUDGE_M)
    times = survey.attributables[survey.index.pivots[steps], EPOCH]
    propagator = CompiledPropagator(survey.forces, workers=1)
    states = propagator.with_neighbours(*unpack_rows(orbits), times, roots * scales[:, None, None])
    return match_batch(survey.attributables, survey.index, clutter, states, scales, bins, members)


def match_tumbling(
    survey: Survey, clutter: Floats, group: Group, history: ForceHistory, reach_days: float, widening: float = 1.0
) -> tuple[Ints, Floats, Floats]:
    """`match` for one orbit with a varying SRP. It also returns the segments over all the time that was searched.

    The sigmas of the forecast are multiplied by `widening`.
    """
    members, bins = _within_reach(survey, [group], reach_days)
    times = survey.attributables[survey.index.pivots[bins[0, 0] : bins[0, 1]], EPOCH]
    if not len(times):
        return np.empty(0, dtype=int), np.empty((0, GAIN + 1)), history.segments
    history = forecast(survey.forces, history, times.min(), times.max())
    roots = np.ascontiguousarray(_roots(rough_element_covariances(history, times))[1])
    states = spread_states(segment_states(survey.forces, history.segments, times), roots * _NUDGE_SIGMAS, STENCIL)
    scales = np.array([_NUDGE_SIGMAS / widening])
    found, figures = match_batch(survey.attributables, survey.index, clutter, states[None], scales, bins, members)
    return found[0], figures[0], history.segments


def _within_reach(
    survey: Survey, groups: Sequence[Group], reach_days: float, firsts: Sequence[int] = ()
) -> tuple[Ints, Ints]:
    """The groups as rows padded with -1, and for each the span of the index's bins to search.

    `firsts` may give the tracklet before which each group's search does not go.
    """
    members = np.full((len(groups), max(map(len, groups))), -1)
    for row, group in zip(members, groups, strict=True):
        row[: len(group)] = group
    first = survey.clock[members[:, 0]]
    last = survey.clock[members.max(axis=1)]
    reach = reach_days + _SPANS * (last - first)
    start = first - reach
    stop = last + reach
    if firsts:
        start = np.clip(survey.clock[list(firsts)] - BIN_S / DAY, start, stop)
    return members, np.searchsorted(survey.clock[survey.index.pivots], np.column_stack([start, stop]))


def _roots(covariances: Floats) -> tuple[Floats, Floats]:
    """The sigmas, and rows whose outer products add up to each covariance."""
    sigmas = np.sqrt(np.maximum(np.einsum("nii->ni", covariances), 1e-40))
    correlations = np.nan_to_num(covariances / sigmas[:, None] / sigmas[..., None])
    with suppress(np.linalg.LinAlgError):  # Cholesky's factor is several times quicker, but one may not exist.
        return sigmas, (sigmas[..., None] * np.linalg.cholesky(correlations)).mT
    variances, axes = np.linalg.eigh(correlations)
    return sigmas, (sigmas[..., None] * axes * np.sqrt(np.maximum(variances, 0))[:, None]).mT
