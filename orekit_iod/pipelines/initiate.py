"""Finding the lone detections that show one object."""

import logging
import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from orekit_iod.core.errors import InputError
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.observations import Observations
from orekit_iod.core.parallel import Pool, Progress, Scheduler
from orekit_iod.core.region import Region
from orekit_iod.fitting.priors import Prior
from orekit_iod.linking.initiation.detections import prepare_detections
from orekit_iod.linking.initiation.draws import VERDICTS
from orekit_iod.linking.initiation.links import check_feasible, count_followers, link
from orekit_iod.linking.initiation.partitions import partition
from orekit_iod.linking.initiation.ranking import RANKS, rank
from orekit_iod.linking.initiation.scene import Scene
from orekit_iod.results.folder import write_results
from orekit_iod.results.initiation_tables import SCREENS, ranked_tables, screens_table

log = logging.getLogger(__name__)
UNLINKED = "a pair has no orbit in any partition"


@dataclass(frozen=True, eq=False)
class Initiation:
    """The outcome of `initiate`.

    `groups` has a row for each detection of each ranked group, and `orbits` the refined orbit of each `more likely`
    one. `draws` has the Gauss ranges of the draws that kept within the bounds, and `verdicts` counts all draws by
    outcome. `detections` has each detection's bounds and top group; `screens` has each partition's savings.
    """

    groups: pd.DataFrame
    orbits: pd.DataFrame
    draws: pd.DataFrame
    detections: pd.DataFrame
    screens: pd.DataFrame
    verdicts: dict[str, int]
    settings: dict[str, Any]
    observations: Observations

    def summary(self) -> str:
        totals = self.screens.sum()
        ranks = self.groups.drop_duplicates("group")["rank"].value_counts()
        fates = {f"dropped by {words}": totals[name] for name, words in SCREENS.items()}
        fates["left for Lambert's problem"] = totals["outside"] + totals["inside"]
        placed = (self.detections["group"] != "").sum()
        lines = [
            f"{len(self.detections):,} detections, {placed:,} of them in more likely groups",
            f"{totals['hypotheses']:,.0f} range-pair hypotheses in {len(self.screens):,} partitions",
            *(f"{count / max(totals['hypotheses'], 1):>11.1%}  {fate}" for fate, count in fates.items()),
            f"{sum(self.verdicts.values()):,} draws of {self.settings['draw_size']}",
            *(f"{count:>11,}  {verdict}" for verdict, count in self.verdicts.items() if count),
            "Groups: " + ", ".join(f"{ranks.get(name, 0):,} {name}" for name in RANKS),
        ]
        return "\n".join(lines)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write `groups.csv`, `orbits.csv`, `draws.csv`, `detections.csv`, `screens.csv` and `run.json`."""
        files = {f"{name}.csv": getattr(self, name) for name in ("groups", "orbits", "draws", "detections", "screens")}
        summary = {"draws": self.verdicts, "more_likely": len(self.orbits), "notes": self.observations.notes}
        record = {"settings": self.settings, "inputs": dict(self.observations.inputs), "summary": summary}
        write_results(folder, "initiate", files, record, overwrite=overwrite)


def initiate(
    observations: Observations,
    *,
    region: str | Region = "geo",
    partitions: tuple[int, ...] = (2, 3, 1, 1),
    hypotheses: int = 10,
    draw_size: int = 3,
    max_span_h: float = 36.0,
    max_draws: int = 2_000_000,
    amr_m2_kg: float | None = None,
    forces: ForceModel | None = None,
    false_rejection: float = 1e-4,
    workers: int | None = None,
    scheduler: Scheduler | None = None,
    progress: Progress | None = None,
) -> Initiation:
    """Group lone detections by object, and rank the groups `more likely`, `likely` or `not likely`.

    The region is cut into `partitions` of a, e, i and node, each with so many range `hypotheses` on a line of sight.
    Draws are of `draw_size` detections within `max_span_h`; a top group has at least one more, and can grow beyond
    that span. More than `max_draws` are refused. `false_rejection` is the share of true groups that a test may fail.
    """
    limits = {"hypotheses": (hypotheses, 4, 1000), "draw_size": (draw_size, 3, 8), "max_draws": (max_draws, 1, 10**10)}
    for name, (value, low, high) in limits.items():
        if not (isinstance(value, int | np.integer) and low <= value <= high):
            raise InputError(f"{name} cannot be {value}.", f"Give a whole number from {low} to {high:,}.")
    if not 0 < max_span_h <= 240:
        raise InputError(f"a draw cannot span {max_span_h:g} hours.", "Give a value above 0 and up to 240.")
    if not 0 < false_rejection < 1:
        raise InputError(f"{false_rejection:g} is no false-rejection rate.", "Give a value between 0 and 1.")
    prior = Prior.for_amr(Region.named(region), amr_m2_kg)
    forces = forces or ForceModel()
    cells = partition(prior.region, partitions)

    scene = Scene(prepare_detections(observations), prior, forces, false_rejection)
    followers = count_followers(scene.detections.times, max_span_h * 3600)
    check_feasible(scene, cells, hypotheses, followers, draw_size, max_draws)
    pool = Pool(workers, progress, scheduler)
    links = link(scene, cells, hypotheses, followers, pool)
    members = links.draws(draw_size, max_draws)
    ranking = rank(scene, links, members, pool)

    blind = sum(math.comb(count, draw_size - 1) for count in followers.tolist())
    if not blind:
        log.warning(f"no {draw_size} detections lie within {max_span_h:g} hours. Add some, or raise --max-span-h.")
    elif not len(ranking.draws):
        log.warning("no draw has an orbit in the region. Try another --region.")
    verdicts = {UNLINKED: blind - len(members), **dict(zip(VERDICTS, ranking.verdicts.tolist(), strict=True))}
    settings = {"region": asdict(prior.region), "partitions": list(partitions), "max_span_h": max_span_h}
    settings |= {name: value for name, (value, _, _) in limits.items()}
    settings |= {"amr_m2_kg": amr_m2_kg, "forces": asdict(forces), "false_rejection": false_rejection}
    return Initiation(
        **ranked_tables(scene, ranking),
        screens=screens_table(scene, cells, links),
        verdicts=verdicts,
        settings=settings,
        observations=observations,
    )
