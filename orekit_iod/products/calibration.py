"""A station's clock and pointing offsets, solved together: over a campaign, on each night, and the steps between."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve
from scipy.special import chdtrc

from orekit_iod.constants import ARCSEC
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.fitting.biases import BiasEvidence
from orekit_iod.products.offset_likelihood import SIZE, TrackletMeans

NONE, CLOCK, POINTING, BOTH, EITHER = "none", "clock", "pointing", "clock and pointing", "clock or pointing"
VARIES, UNKNOWN, OR_REFERENCE = "varies", "unknown", "station or reference"
_SIGNIFICANT = 0.0027  # the chance of three sigmas
_MOST_WIDENING = 7.0  # of the clock's sigma by a free pointing: the two are then correlated by 0.99
_COLUMNS = (
    ("time_bias_s", "time_bias_sigma_s"),
    ("east_bias_arcsec", "east_bias_sigma_arcsec"),
    ("north_bias_arcsec", "north_bias_sigma_arcsec"),
)
_FINDINGS = {(True, True): BOTH, (True, False): CLOCK, (False, True): POINTING, (False, False): EITHER}
_SHOWN_STEPS = 4


class Estimate(NamedTuple):
    """Offsets of the clock in seconds, and to the east and north in arcseconds, with their covariance."""

    values: Floats
    covariance: Floats

    def chi2(self, part: slice = slice(None)) -> float:
        return float(self.values[part] @ np.linalg.solve(self.covariance[part, part], self.values[part]))

    def is_significant(self, part: slice = slice(None)) -> bool:
        return bool(chdtrc(len(self.values[part]), self.chi2(part)) < _SIGNIFICANT)

    def columns(self) -> dict[str, Any]:
        """The offsets, which of them the data demand, and the clock's offset if the pointing is known to be exact."""
        sigmas = np.sqrt(np.diag(self.covariance))
        information = np.linalg.inv(self.covariance)[0]
        alone_sigma_s = information[0] ** -0.5
        demanded = self.is_significant(slice(1)), self.is_significant(slice(1, None))
        finding = _FINDINGS[demanded] if any(demanded) or self.is_significant() else NONE
        row: dict[str, Any] = {}
        for names, value, sigma in zip(_COLUMNS, self.values, sigmas, strict=True):
            row |= dict(zip(names, (value, sigma), strict=True))
        alike = sigmas[0] > _MOST_WIDENING * alone_sigma_s
        return row | {
            "finding": finding,
            "separable": not (finding == EITHER or (alike and not demanded[0])),
            "clock_alone_s": information @ self.values / information[0],
            "clock_alone_sigma_s": alone_sigma_s,
        }


class Calibration(NamedTuple):
    """A station's columns, a row for each of its nights, and a row for each step between two of them."""

    station: dict[str, Any]
    nights: pd.DataFrame
    steps: pd.DataFrame


def calibrate(means: TrackletMeans, dates: list[str]) -> Calibration:
    """The offsets of one station, whose nights have these dates."""
    evidence, shared_arcsec = means.likelihood()
    count = len(dates)
    nightly = _solved(evidence, np.arange(count), means)
    starts, misfit = _first_nights(nightly)
    spans = _solved(evidence, np.searchsorted(starts, np.arange(count), side="right") - 1, means)
    whole = _solved(evidence, np.zeros(count, dtype=int), means)
    nights = [_part(nightly, night) for night in range(count)]
    steps = [
        {"night_before": dates[night - 1], "night": dates[night]}
        | _attributed(_change(spans, span, span + 1).columns(), means, before, night, after)
        for span, (before, night, after) in enumerate(zip(starts, starts[1:], [*starts[2:], count], strict=False))
    ]
    if steps:  # No one value holds, so the sigmas have to cover those of all nights.
        spread = np.array([night.values for night in nights]) - whole.values
        whole = Estimate(whole.values, whole.covariance + spread.T @ spread / (count - 1))
        finding = OR_REFERENCE if all(step["finding"] == OR_REFERENCE for step in steps) else VARIES
        station = whole.columns() | {"finding": finding, "separable": all(n.columns()["separable"] for n in nights)}
    else:
        station = _attributed(Estimate(whole.values, whole.covariance * max(misfit, 1.0)).columns(), means, 0, count)
    table = pd.DataFrame([_attributed(night.columns(), means, k, k + 1) for k, night in enumerate(nights)])
    table.insert(0, "night", dates)
    table.insert(1, "tracklets", np.bincount(means.nights))
    kinds = {step["night"]: step["finding"] for step in steps}
    table["step"] = [kinds.get(date, "") for date in dates]
    station |= {"nights": count, "shared_sigma_arcsec": shared_arcsec}
    return Calibration(station, table, pd.DataFrame(steps, columns=["night_before", "night", *whole.columns()]))


def _attributed(row: dict[str, Any], means: TrackletMeans, *edges: int) -> dict[str, Any]:
    """The row, which blames the station only if each span of nights between these `edges` can."""
    sure = all(means.can_blame_the_station(first, stop) for first, stop in pairwise(edges))
    return row if sure or row["finding"] == NONE else row | {"finding": OR_REFERENCE}


def _solved(evidence: BiasEvidence, spans: Ints, means: TrackletMeans) -> Estimate:
    """The offsets of each span, given the number of the span to which each night belongs."""
    count = spans.max() + 1
    tie = np.kron(np.eye(count)[spans], np.eye(SIZE))
    information = tie.T @ evidence.information @ tie + np.diag(np.tile(means.priors, count) ** -2)
    # Not NumPy's inverse: from 100 rows on, its threaded LU overflows the stack that a running JVM leaves.
    covariance = cho_solve(cho_factor(information), np.eye(SIZE * count))
    values = covariance @ (tie.T @ evidence.gradient)
    # The model takes the track for straight, and a clock that is far out shifts the object along a curve.
    bends = (values[::SIZE] * means.speed) ** 2 * ARCSEC / 2
    return Estimate(values, covariance + np.diag(np.outer(bends, [1 / means.speed, 1, 1]).ravel() ** 2))


def _rows(number: int) -> slice:
    return slice(SIZE * number, SIZE * (number + 1))


def _part(estimate: Estimate, number: int) -> Estimate:
    return Estimate(estimate.values[_rows(number)], estimate.covariance[_rows(number), _rows(number)])


def _change(estimate: Estimate, first: int, second: int) -> Estimate:
    before, after = _part(estimate, first), _part(estimate, second)
    shared = estimate.covariance[_rows(first), _rows(second)]
    return Estimate(after.values - before.values, before.covariance + after.covariance - shared - shared.T)


def _first_nights(estimate: Estimate) -> tuple[list[int], float]:
    """The first night of each span of constant offsets, and the reduced χ² of the nights within their spans.

    The two neighbouring spans that agree best are made one, until all that remain differ significantly.
    """
    count = len(estimate.values) // SIZE
    starts = list(range(count))
    misfit = 0.0
    while len(starts) > 1:
        changes = [_change(estimate, first, second) for first, second in pairwise(starts)]
        best = int(np.argmin([change.chi2() for change in changes]))
        change = changes[best]
        if chdtrc(SIZE, change.chi2()) < _SIGNIFICANT / (count - 1) ** 2:  # A span may begin and end on any night.
            break
        coupling = estimate.covariance[:, _rows(starts[best + 1])] - estimate.covariance[:, _rows(starts[best])]
        gain = np.linalg.solve(change.covariance, coupling.T).T
        estimate = Estimate(estimate.values - gain @ change.values, estimate.covariance - gain @ coupling.T)
        misfit += change.chi2()
        del starts[best + 1]
    return starts, misfit / max(SIZE * (count - len(starts)), 1)


def calibration_lines(station: Any, steps: pd.DataFrame) -> list[str]:
    """What a row of the table of stations and that station's steps say, and what to do about it."""
    if station.finding == UNKNOWN:
        return ["Look into the hint below before you correct the clock or the pointing."]
    if station.finding == OR_REFERENCE:
        return [
            "There is an offset, but too few objects show it to tell the station's error from that of their orbits.",
            f"With exact orbits, that would give: {_figures(station)}"
            if steps.empty
            else "It changes between nights; see nights.csv.",
            "Apply no correction on this evidence. Observe three objects or more, or one with a precise ephemeris.",
        ]
    if station.finding == VARIES:
        lines = [
            f"Step in the {step.finding} from the night of {step.night_before} to {step.night}: {_figures(step)}"
            for step in steps.head(_SHOWN_STEPS).itertuples()
        ]
        more = [f"{len(steps) - _SHOWN_STEPS} more steps are in steps.csv."] if len(steps) > _SHOWN_STEPS else []
        return [*lines, *more, "No one correction holds for all nights. nights.csv has the offsets of each."]
    if not station.separable:
        advice = "Neither is significant. " if station.finding == NONE else "Apply no correction on this evidence. "
        return [
            f"Clock and pointing cannot be told apart: {_figures(station)}",
            f"{advice}To separate them, observe objects that move in other directions, against precise orbits.",
        ]
    advices = {
        NONE: "Neither is significant, so no correction is advised.",
        CLOCK: f"The clock's offset is significant: add {station.time_bias_s:+.4f} s to the station's time_bias_s.",
        POINTING: "The pointing offset is significant, and the clock's is not.",
        BOTH: f"Both are significant. For the clock, add {station.time_bias_s:+.4f} s to the station's time_bias_s.",
    }
    return [f"Solved together: {_figures(station)}", advices[station.finding]]


def _figures(row: Any) -> str:
    if not row.separable:
        return (
            f"if the pointing is exact, {row.clock_alone_s:+.4f} ± {row.clock_alone_sigma_s:.4f} s of the clock; "
            f"otherwise {row.time_bias_s:+.2f} ± {row.time_bias_sigma_s:.2f} s."
        )
    return (
        f"clock {row.time_bias_s:+.4f} ± {row.time_bias_sigma_s:.4f} s; "
        f'pointing {row.east_bias_arcsec:+.2f} ± {row.east_bias_sigma_arcsec:.2f}" east, '
        f'{row.north_bias_arcsec:+.2f} ± {row.north_bias_sigma_arcsec:.2f}" north.'
    )
