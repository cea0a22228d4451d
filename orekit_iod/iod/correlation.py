"""Deciding which pairs of tracklets show one object."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from orekit_iod.core.arrays import Ints
from orekit_iod.core.errors import InputError, require_choice
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.observations import Observations
from orekit_iod.core.parallel import Pool, Progress, slices
from orekit_iod.core.region import Region
from orekit_iod.formats.pairs import read_pairs
from orekit_iod.formats.results import write_results
from orekit_iod.iod import solutions
from orekit_iod.iod.gates import Gates
from orekit_iod.iod.methods import DISCRIMINATORS, METHODS, TWO_BODY_METHODS, search_pairs
from orekit_iod.iod.refinement import FALSE_REJECTION, Prior, refine
from orekit_iod.iod.search import Search
from orekit_iod.iod.tracklets import Tracklets, prepare_tracklets
from orekit_iod.propagation import PROPAGATORS, make_propagator
from orekit_iod.propagation.protocol import Propagator

log = logging.getLogger(__name__)
CORRELATED, REJECTED, SET_ASIDE = "an orbit fits", "refined orbit fails the test", "tracklet set aside"
UNCONFIRMED = "orbit not confirmed"
_LEADING = ["first", "second", "correlated", "reason", "method", "revolutions", "mahalanobis"]


@dataclass(frozen=True, eq=False)
class Correlation:
    """The outcome of `correlate`.

    `pairs` has one row a pair, with its best orbit; `solutions` has every distinct orbit, ranked. `reasons` counts
    all the pairs tested by outcome, and `set_aside` lists the tracklets that could not be used.
    """

    pairs: pd.DataFrame
    solutions: pd.DataFrame
    set_aside: pd.DataFrame
    reasons: dict[str, int]
    settings: dict[str, Any]
    observations: Observations

    def summary(self) -> str:
        found = self.pairs[self.pairs["correlated"]]
        tracklets = self.observations.table["tracklet"].nunique()
        lines = [
            f"{tracklets:,} tracklets, {len(self.set_aside):,} set aside",
            f"{sum(self.reasons.values()):,} pairs tested, {len(found):,} correlated",
            *(f"{count:>9,}  {reason}" for reason, count in self.reasons.items()),
        ]
        if weak := int(found["poorly_determined"].str.contains("orbit").sum()):
            lines.append(f"The orbit is poorly determined for {weak:,} of the correlated pairs.")
        return "\n".join(lines)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write `pairs.csv`, `solutions.csv`, `set_aside.csv` and `run.json`."""
        files = {"pairs.csv": self.pairs, "solutions.csv": self.solutions, "set_aside.csv": self.set_aside}
        record = {
            "settings": self.settings,
            "inputs": dict(self.observations.inputs),
            "summary": {"reasons": self.reasons, "notes": self.observations.notes},
        }
        write_results(folder, "correlate", files, record, overwrite=overwrite)


def correlate(
    observations: Observations,
    pairs: str | Path | pd.DataFrame | None = None,
    *,
    method: str = "auto",
    propagator: str = "auto",
    region: str | Region = "geo",
    amr_m2_kg: float | None = None,
    forces: ForceModel | None = None,
    discriminator: str = "rates",
    false_rejection: float = FALSE_REJECTION,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Correlation:
    """Test all pairs of tracklets, or those listed in `pairs`, for an orbit that fits both.

    Each listed pair gets a row; of all pairs, only the correlated ones do. The area-to-mass ratio is solved for
    unless `amr_m2_kg` fixes it. `false_rejection` is the share of true pairs that the acceptance test may reject.
    """
    require_choice("method", method, METHODS)
    require_choice("propagator", propagator, ("auto", *PROPAGATORS))
    require_choice("discriminator", discriminator, DISCRIMINATORS)
    if not 0 < false_rejection < 1:
        raise InputError(f"{false_rejection:g} is no false-rejection rate.", "Give a value between 0 and 1.")
    prior = Prior.for_amr(Region.named(region), amr_m2_kg)
    forces = ForceModel.two_body() if method in TWO_BODY_METHODS else forces or ForceModel()
    listed = None if pairs is None else read_pairs(pairs, observations.table["tracklet"].unique())

    tracklets = prepare_tracklets(observations)
    warn_of_set_aside(tracklets)
    gates = Gates.build(tracklets, prior.region, prior.amr_max_m2_kg)
    if len(tracklets) and gates.inside.mean() < 0.5:
        log.warning(
            f"{(~gates.inside).sum()} of {len(tracklets)} tracklets lie outside the region. Try another --region."
        )
    searcher = make_propagator("compiled" if propagator == "auto" else propagator, forces)
    confirm = make_propagator("numerical", forces) if propagator == "auto" else searcher
    search = Search(tracklets, gates, prior, searcher, discriminator, false_rejection)

    quick = method in ("auto", "direct")
    if listed is None:
        tasks: list[Ints | range] = list(_row_ranges(len(tracklets), 2048 if quick else 256))
    else:
        numbers = np.column_stack([pd.Index(tracklets.names).get_indexer(listed[end]) for end in ("first", "second")])
        usable = np.flatnonzero(numbers.min(axis=1) >= 0)
        size = 96 if quick else 32 if searcher.name == "compiled" else 1
        tasks = [np.sort(numbers[usable[part]], axis=1) for part in slices(len(usable), size)]
    work = partial(_test, search, method, confirm)
    parts = Pool(workers, progress).map(work, tasks or [range(0)], "Testing pairs")

    found = pd.concat([part.solutions for part in parts], ignore_index=True)
    best = found[found["rank"] == 1].drop(columns="rank")
    reasons = sum((part.reasons for part in parts), Counter[str]())
    if listed is None:
        table = best.sort_values("log_likelihood", ascending=False, kind="stable").assign(
            correlated=True, reason=CORRELATED
        )
    else:
        reasons[SET_ASIDE] = len(listed) - len(usable)
        outcomes = pd.concat([part.outcomes for part in parts]).set_axis(usable)
        table = _listed_table(listed, outcomes, best, method)
    table = table[_LEADING + [name for name in best.columns if name not in _LEADING]].reset_index(drop=True)
    settings = {"method": method, "propagator": propagator, "region": asdict(prior.region), "amr_m2_kg": amr_m2_kg}
    settings |= {"forces": asdict(forces), "discriminator": discriminator, "false_rejection": false_rejection}
    return Correlation(table, found, tracklets.set_aside, dict((+reasons).most_common()), settings, observations)


def warn_of_set_aside(tracklets: Tracklets, shown: int = 8) -> None:
    for name, reason in tracklets.set_aside.head(shown).itertuples(index=False):
        log.warning(f'tracklet "{name}" is set aside, {reason}')
    if len(tracklets.set_aside) > shown:
        log.warning(f"{len(tracklets.set_aside) - shown} more tracklets are set aside; set_aside.csv lists them all.")


@dataclass(frozen=True)
class _Part:
    solutions: pd.DataFrame
    outcomes: pd.DataFrame | None  # of each pair, where they were listed
    reasons: Counter[str]


def _row_ranges(count: int, size: int) -> Iterator[range]:
    """Ranges of tracklets that have about `size` pairs with later ones, so that all pairs are never held at once."""
    start = 0
    while start < count - 1:
        stop = min(start + max(size // (count - 1 - start), 1), count - 1)
        yield range(start, stop)
        start = stop


def _test(search: Search, method: str, confirm: Propagator, task: Ints | range) -> _Part:
    tracklets, forces = search.tracklets, search.propagator.forces
    if isinstance(task, range):
        pairs = np.argwhere(np.array(task)[:, None] < np.arange(len(tracklets))) + [task.start, 0]
    else:
        pairs = task
    reasons = search.gates.reasons(pairs[:, 0], pairs[:, 1])
    methods, propagations = np.full(len(pairs), method, dtype=object), np.zeros(len(pairs), dtype=int)
    passed = np.flatnonzero(reasons == "")
    owners, seeds = passed[:0], np.empty((0, 8))
    if len(passed):
        candidates, methods[passed] = search_pairs(search, method, pairs[passed])
        reasons[passed], propagations[passed] = candidates.reasons, candidates.propagations
        owners, seeds = passed[candidates.pair], candidates.seeds

    # Orekit is slow, so it sees only the orbits that will be written.
    for checker, failure in ((None, REJECTED), (confirm, UNCONFIRMED)):
        fits = refine(tracklets, pairs[owners], seeds, search.prior, forces, checker)
        reasons[owners] = failure
        good = fits.accepted(search.false_rejection)
        owners, fits = owners[good], fits[good]
        scores = solutions.log_likelihoods(fits, search.prior)
        kept = solutions.distinct(owners, fits, scores)
        owners, fits, scores, seeds = owners[kept], fits[kept], scores[kept], fits.orbits[kept]
    reasons[owners] = CORRELATED

    names, second = tracklets.names, pairs[owners, 1]
    head = {
        "first": names[pairs[owners, 0]],
        "second": names[second],
        "rank": np.arange(len(owners)) - np.searchsorted(owners, owners) + 1,
        "method": methods[owners],
        "revolutions": solutions.revolutions(fits, tracklets.normal.rows[tracklets.normal.starts[second], 0]),
        "mahalanobis": np.sqrt(fits.chi2),
        "p_value": fits.p_value,
        "log_likelihood": scores,
        "poorly_determined": np.array(solutions.weaknesses(fits), dtype=object),
        "solutions": np.bincount(owners, minlength=1)[owners],
        "propagations": propagations[owners],
    }
    table = pd.concat([pd.DataFrame(head), solutions.fits_table(fits)], axis=1)
    outcomes = {"reason": reasons, "method": methods, "propagations": propagations}
    ends = {"earlier": names[pairs[:, 0]], "later": names[pairs[:, 1]]}
    return _Part(table, None if isinstance(task, range) and task else pd.DataFrame(ends | outcomes), Counter(reasons))


def _listed_table(listed: pd.DataFrame, outcomes: pd.DataFrame, best: pd.DataFrame, method: str) -> pd.DataFrame:
    """A row for each listed pair, in the user's order and with the names the user's way round."""
    orbits = best.drop(columns=["method", "propagations"]).rename(columns={"first": "earlier", "second": "later"})
    table = (
        listed[["first", "second"]].reset_index(drop=True).join(outcomes).astype({"earlier": object, "later": object})
    )
    orbits = orbits.drop_duplicates(["earlier", "later"]).astype({"earlier": object, "later": object})
    table = table.merge(orbits, how="left", on=["earlier", "later"])
    table = table.fillna(
        {"reason": SET_ASIDE, "method": method, "propagations": 0, "solutions": 0, "poorly_determined": ""}
    )
    table = table.astype({"revolutions": "Int64", "propagations": int, "solutions": int})
    return table.assign(correlated=table["reason"] == CORRELATED)
