"""One pair of tracklets as Bisection-Shooting sees it: the numbers behind the figures of Mann (2025, chapter 4)."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.errors import InputError, require_choice
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.observations import Observations
from orekit_iod.core.region import Region
from orekit_iod.fitting.priors import Prior
from orekit_iod.formats.observations.pairs import read_pairs
from orekit_iod.formats.text.output import Content
from orekit_iod.iod.gates import Gates
from orekit_iod.iod.methods import DISCRIMINATORS
from orekit_iod.iod.obviod.bfgs import Steps, Trials, minimise
from orekit_iod.iod.obviod.bisection import follow_all, followed_loss
from orekit_iod.iod.obviod.brackets import bisect, range_rate_bounds, subdivide
from orekit_iod.iod.obviod.guesses import admissible_boxes, best_of_each
from orekit_iod.iod.obviod.shots import NO_BRACKET, OVER_THRESHOLD, THRESHOLD, Shooting, orbit_shapes
from orekit_iod.iod.search import Search
from orekit_iod.propagation import make_propagator
from orekit_iod.results.folder import write_results
from orekit_iod.tracklets.preparation import prepare_tracklets

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TABLES = ("minima", "admissible", "shots", "brackets", "topography", "path")
_GRID = 81
_SHOTS = 301


@dataclass(frozen=True, eq=False)
class PairDiagnosis:
    """The outcome of `diagnose_pair`. `first` is the earlier tracklet.

    `minima` has the end of each search, best first, and `path` its steps. `admissible` has a and e over the first
    tracklet's range and range rate. `shots` and `brackets` have the range miss and its roots at the best ranges.
    `topography` has the loss over the two ranges, on a grid for the whole `region` and one near the best `minimum`.
    """

    first: str
    second: str
    minima: pd.DataFrame
    admissible: pd.DataFrame
    shots: pd.DataFrame
    brackets: pd.DataFrame
    topography: pd.DataFrame
    path: pd.DataFrame
    settings: dict[str, Any]
    observations: Observations

    def summary(self) -> str:
        under = int((self.minima["loss"] < THRESHOLD).sum())
        failure = OVER_THRESHOLD if len(self.minima) else NO_BRACKET
        outcome = f"{under} of {len(self.minima)} searches end under the threshold" if under else failure
        table = [self.minima.to_string(index=False, float_format="{:.2f}".format)] if len(self.minima) else []
        return "\n".join([f"{self._title}: {outcome}", *table])

    def plot_region(self) -> "Figure":
        """The first tracklet's admissible region, and where the searches ended."""
        from orekit_iod.report.obviod import region_figure

        return region_figure(self.admissible, self.minima, self.settings["region"], self.first)

    def plot_elements(self) -> "Figure":
        """Semimajor axis and eccentricity against range rate (figs. 4.14 to 4.21)."""
        from orekit_iod.report.obviod import elements_figure

        return elements_figure(self.shots, self.settings["region"], self.first)

    def plot_range_miss(self) -> "Figure":
        """The range miss against range rate, with its brackets and roots (figs. 4.12 and 4.22)."""
        from orekit_iod.report.obviod import range_miss_figure

        return range_miss_figure(self.shots, self.brackets, self.settings["region"], self._title)

    def plot_loss(self) -> "Figure":
        """The loss over the two ranges, with the paths of BFGS (figs. 4.26 to 4.29)."""
        from orekit_iod.report.obviod import loss_figure

        return loss_figure(self.topography, self.path, self._title)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write each table as CSV, each figure as PNG, and `run.json`."""
        from orekit_iod.report.obviod import png

        files: dict[str, Content] = {f"{name}.csv": getattr(self, name) for name in _TABLES}
        for name in ("region", "elements", "range_miss", "loss"):
            files[f"{name}.png"] = png(getattr(self, f"plot_{name}")())
        summary = {"first": self.first, "second": self.second}
        record = {"settings": self.settings, "inputs": dict(self.observations.inputs), "summary": summary}
        write_results(folder, "diagnose_pair", files, record, overwrite=overwrite)

    @property
    def _title(self) -> str:
        return f"{self.first} to {self.second}"


def diagnose_pair(
    observations: Observations,
    first: str,
    second: str,
    *,
    region: str | Region = "geo",
    amr_m2_kg: float | None = None,
    forces: ForceModel | None = None,
    discriminator: str = "rates",
) -> PairDiagnosis:
    """Run Bisection-Shooting on two named tracklets with the compiled propagator, and keep each stage for a look.

    The options are those of `correlate`, which alone decides whether the pair is correlated.
    """
    require_choice("discriminator", discriminator, DISCRIMINATORS)
    prior = Prior.for_amr(Region.named(region), amr_m2_kg)
    forces = forces or ForceModel()
    table = observations.table
    names = read_pairs(pd.DataFrame({"first": [first], "second": [second]}), table["tracklet"].unique()).iloc[0]
    tracklets = prepare_tracklets(Observations(table[table["tracklet"].isin(names)], observations.stations))
    for name, reason in tracklets.set_aside.itertuples(index=False):
        raise InputError(f'tracklet "{name}" cannot be used.', f"It is set aside, {reason}")
    gates = Gates.build(tracklets, prior.region, prior.amr_max_m2_kg)
    for name in tracklets.names[~gates.inside]:
        raise InputError(f'tracklet "{name}" lies outside the region.', "Choose another region, or widen its bounds.")

    search = Search(tracklets, gates, prior, make_propagator("compiled", forces), discriminator)
    pair = np.array([[0, 1]])
    box = admissible_boxes(Shooting.between(search, pair))[0]
    steps: Steps = []
    shooting, found = follow_all(search, pair, steps)
    legs = best_of_each(np.arange(len(found)), found.loss)
    legs = legs[np.argsort(found.loss[legs], kind="stable")]
    path = _path(shooting, legs, steps)
    if len(legs):
        shots, brackets = _shots(shooting[legs[:1]], found.ranges[legs[:1]], box)
    else:
        shots, brackets = _shots(Shooting.between(search, pair), gates.boxes[None, :, :2].mean(axis=2), box)
    minima = _table(shooting, legs, found[legs])
    topography = _topography(shooting, legs, found, box, path)
    settings = {
        "region": asdict(prior.region),
        "amr_m2_kg": amr_m2_kg,
        "forces": asdict(forces),
        "discriminator": discriminator,
    }
    tables = minima, _admissible(search, box), shots, brackets, topography, path
    return PairDiagnosis(tracklets.names[0], tracklets.names[1], *tables, settings, observations)


def _span(values: Floats, margin: float, count: int, least: float = 0.0) -> Floats:
    low = float(values.min())
    high = float(values.max())
    room = max(margin * (high - low), least)
    return np.linspace(low - room, high + room, count)


def _shape(states: Floats) -> dict[str, Floats]:
    inverse_axis, e_cos, e_sin = orbit_shapes(states)
    return {"a_km": 1e-3 / inverse_axis, "e": np.hypot(e_cos, e_sin)}


def _table(shooting: Shooting, legs: Ints, trials: Trials) -> pd.DataFrame:
    columns = {"search": legs, "revolutions": shooting.legs.sweep[legs] / math.tau}
    columns |= {"first_range_km": trials.ranges[:, 0] / 1e3, "second_range_km": trials.ranges[:, 1] / 1e3}
    columns |= {"range_rate_m_s": trials.range_rate, **_shape(trials.seeds[:, 1:7])}
    return pd.DataFrame(columns | {"amr_m2_kg": trials.seeds[:, 7], "loss": trials.loss})


def _admissible(search: Search, box: Floats) -> pd.DataFrame:
    ranges, rates = (part.ravel() for part in np.meshgrid(_span(box[:2], 0.15, 121), _span(box[2:], 0.15, 121)))
    shape = _shape(search.tracklets.attributables[0].states(ranges, rates))
    return pd.DataFrame({"first_range_km": ranges / 1e3, "range_rate_m_s": rates, **shape})


def _shots(leg: Shooting, ranges: Floats, box: Floats) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Both shooting functions of one leg over the range rate, and their brackets within the region's bounds."""
    only = np.zeros(1, dtype=int)
    bounds = range_rate_bounds(leg.first, ranges[:, 0], *leg.search.prior.region.bounds_si[:2])
    rates = _span(bounds if np.isfinite(bounds).all() else box[2:], 0.15, _SHOTS)
    states = leg.first.states(np.full(_SHOTS, ranges[0, 0]), rates)
    shots = pd.DataFrame({"first_range_km": ranges[0, 0] / 1e3, "range_rate_m_s": rates, **_shape(states)})
    brackets = []
    for name, shot in (("published", leg.propagated), ("aimed", leg.aimed)):
        miss = leg.range_miss(shot, only, ranges)
        shots[f"{name}_miss_km"] = miss(only.repeat(_SHOTS), rates) / 1e3
        held = subdivide(miss, bounds)
        ends = {"low_m_s": held.ends[:, 0], "high_m_s": held.ends[:, 1], "root_m_s": bisect(miss, held, 0.01)}
        brackets.append(pd.DataFrame({"shot": name, **ends}))
    return shots, pd.concat(brackets, ignore_index=True)


def _path(shooting: Shooting, legs: Ints, first_steps: Steps) -> pd.DataFrame:
    """BFGS again from each first guess, under the perturbations as last measured, so that one loss holds throughout."""
    started, guesses = first_steps[0]
    guesses = guesses[np.searchsorted(started, legs)]
    start = shooting.trials(shooting.aimed, legs, guesses.ranges[:, 0], guesses.range_rate)
    steps: Steps = []
    minimise(lambda *arguments: followed_loss(shooting, *arguments), legs, start, steps)
    table = pd.concat([_table(shooting, *step) for step in steps])
    return pd.concat([table[:0], *(table[table["search"] == leg] for leg in legs)], ignore_index=True)


def _topography(shooting: Shooting, legs: Ints, found: Trials, box: Floats, path: pd.DataFrame) -> pd.DataFrame:
    """The least loss of any revolution count, over the first range and the difference between the ranges."""
    columns = ["view", "first_range_km", "second_range_km", "revolutions", "loss"]
    if not len(path):
        return pd.DataFrame(columns=columns)
    counts = legs[np.unique(shooting.legs.sweep[legs], return_index=True)[1]]
    near, rates = (np.tile(part.ravel(), len(counts)) for part in np.meshgrid(*np.linspace(box[::2], box[1::2], 9).T))
    which = counts.repeat(len(near) // len(counts))
    shots = shooting.aimed(which, near, rates)
    reached = np.column_stack([near, shooting.second_range(which, shots)])
    walked = path[["first_range_km", "second_range_km"]].to_numpy() * 1e3
    views = {
        "region": np.vstack([reached[_shape(shots)["e"] < shooting.search.prior.region.e_max], walked]),
        "minimum": walked[path["search"] == path["search"].iloc[0]],
    }
    parts = []
    for view, points in views.items():
        change = points[:, 1] - points[:, 0]
        least = max(0.03 * np.ptp(np.diff(views["region"])), 100.0)
        margin = 0.05 if view == "region" else 0.5
        grid = np.meshgrid(_span(points[:, 0], margin, _GRID, 1e5), _span(change, margin, _GRID, least))
        ranges = np.column_stack([grid[0].ravel(), (grid[0] + grid[1]).ravel()])
        each = [(np.full(len(ranges), leg), ranges, np.full(len(ranges), found.range_rate[leg])) for leg in counts]
        losses = np.array([followed_loss(shooting, *arguments).loss for arguments in each])
        loss = np.where(np.isfinite(losses).any(axis=0), losses.min(axis=0), np.nan)
        revolutions = shooting.legs.sweep[counts[losses.argmin(axis=0)]] / math.tau + 0 * loss
        parts.append(pd.DataFrame(dict(zip(columns, (view, *ranges.T / 1e3, revolutions, loss), strict=True))))
    return pd.concat(parts, ignore_index=True)
