"""Our figures beside those of Schumacher and Wilkins (2012): python scripts/schumacher_wilkins.py [TRIALS]"""

import itertools
import math
import sys
import time

import numpy as np
import pandas as pd

from orekit_iod.constants import ARCSEC
from orekit_iod.core.angles import apparent_directions, normalised, ra_dec, sky_axes
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.observations import Observations
from orekit_iod.core.orbit import cartesian_states
from orekit_iod.core.parallel import Pool
from orekit_iod.core.region import Region
from orekit_iod.core.station import Station
from orekit_iod.core.time import parse_utc
from orekit_iod.fitting.priors import Prior
from orekit_iod.linking.initiation.detections import Detections, detection_rows
from orekit_iod.linking.initiation.draws import VALID
from orekit_iod.linking.initiation.links import count_followers, link
from orekit_iod.linking.initiation.partitions import partition
from orekit_iod.linking.initiation.problem import InitiationProblem
from orekit_iod.linking.initiation.ranking import LIKELY, rank
from orekit_iod.pipelines.initiate import initiate
from orekit_iod.propagation import make_propagator
from orekit_iod.propagation.almanac import station_states
from orekit_iod.results.initiation import SCREENS, Initiation

HALEAKALA = Station("HALEAKALA", 20.71, 203.74, 3070.0)
EPOCH = parse_utc("2012-03-01T07:00:00")
TWO_BODY = ForceModel.two_body()


def true_directions(
    node_steps_deg: Floats, count: int, forces: ForceModel, i_deg: float = 0.05
) -> tuple[Floats, Floats]:
    """Times two hours apart, and the true directions (objects, times, 3) of satellites near 166° east."""
    times = EPOCH + 7200.0 * np.arange(count)
    x, y, *_ = station_states(HALEAKALA, EPOCH)
    nodes = math.atan2(y, x) + np.radians(166 - HALEAKALA.lon_deg + node_steps_deg) - 1.0
    states = cartesian_states(np.array([[42164.2e3, 2e-4, math.radians(i_deg), node, 0.4, 0.6] for node in nodes]))
    moved = make_propagator("compiled" if forces.is_two_body else "numerical", forces).propagate(
        EPOCH, states, 0.02, times
    )
    return times, apparent_directions(moved, station_states(HALEAKALA, times)[:, :3])


def displaced(lines: Floats, offsets_arcsec: Floats) -> Floats:
    east, north = sky_axes(lines)
    return normalised(lines + ARCSEC * (offsets_arcsec[..., :1] * east + offsets_arcsec[..., 1:] * north))


def monte_carlo(trials: int) -> Ints:
    """Section 4. Counts (stage, good or bad) of the draws left by the bounds, by consistency, and by the ranking."""
    times, (lines,) = true_directions(np.zeros(1), 13, TWO_BODY)
    observers = station_states(HALEAKALA, times)
    names = np.arange(13).astype(str)
    prior = Prior(region=Region(a_min_km=37500, a_max_km=45000, e_max=0.075, i_max_deg=12))

    def trial(seed: int) -> Ints:
        random = np.random.default_rng(seed)
        bumped = seed % 13
        alone = Pool(1)
        offsets = random.normal(0, 1, (13, 2))
        offsets[bumped] += random.normal(120, 120, 2)
        unknown = np.full((13, 2), np.nan)
        rows = detection_rows(times, observers, displaced(lines, offsets), np.full(13, ARCSEC), unknown, unknown[:, 0])
        problem = InitiationProblem(Detections(names, np.full(13, HALEAKALA.name), rows), prior, TWO_BODY, 1e-4)
        links = link(problem, partition(prior.region), 10, count_followers(times, 25 * 3600), alone)
        ranking = rank(problem, links, links.draws(4, 715), alone)
        draws = ranking.draws
        groups = ranking.groups[ranking.group_ranks <= LIKELY].members
        bad = (draws.members == bumped).any(axis=1)
        kept = ranking.draw_ranks == LIKELY
        counts = np.array(
            [np.bincount(bad[left], minlength=2) for left in (slice(None), draws.verdicts == VALID, kept)]
        )
        # A bad draw also counts as accepted where it is only part of a group that is.
        inside = {draw for group in groups if bumped in group for draw in itertools.combinations(group, 4)}
        counts[2, 1] = sum(bumped in draw for draw in inside | set(map(tuple, draws.members[kept].tolist())))
        return counts

    return np.sum(Pool().map(trial, range(trials)), axis=0)


def cluster(forces: ForceModel, seed: int, i_deg: float = 0.05) -> Observations:
    """Section 5: nine satellites 0.25° apart in node, seen four times with 2" of noise. `object` holds the truth."""
    times, lines = true_directions(0.25 * np.arange(9), 4, forces, i_deg)
    random = np.random.default_rng(seed)
    ra, dec = np.degrees(ra_dec(displaced(lines, random.normal(0, 2, (9, 4, 2))).reshape(-1, 3)))
    columns = {
        "tracklet": random.permutation(36).astype(str),
        "time_s": np.tile(times, 9),
        "ra_deg": ra,
        "dec_deg": dec,
    }
    table = pd.DataFrame(columns).assign(station=HALEAKALA.name, sigma_arcsec=2.0, file="", line=0)
    return Observations(table.assign(object=np.arange(9).repeat(4).astype(str)), {HALEAKALA.name: HALEAKALA})


def is_exact(result: Initiation) -> bool:
    """Whether the more likely groups are the true objects, no more and no fewer."""
    top = result.groups[result.groups["rank"] == "more likely"].groupby("group")["tracklet"]
    true = result.observations.table.groupby("object")["tracklet"]
    return {frozenset(names) for _, names in top} == {frozenset(names) for _, names in true}


def main(trials: int) -> None:
    first = initiate(cluster(TWO_BODY, 0), propagator="compiled")
    start = time.process_time()
    counts = monte_carlo(trials)
    cpu = time.process_time() - start
    rows = []
    for stage, (good, bad) in zip(("the bounds", "consistency", "persistence"), counts, strict=True):
        ours = f"{bad / (715 * trials):.3%} ({bad:,}); {good / (495 * trials):.2%}"
        published = "0.42% (2,968); not given" if stage == "persistence" else ""
        rows.append((f"Monte Carlo after {stage}: bad draws accepted; good draws kept", published, ours))
    rows.append((f"Monte Carlo: time for {trials:,} trials", "not given", f"{cpu:.0f} s of CPU"))

    rows.append(
        (
            "Cluster: draws; valid ones",
            "7,140; 36 and a handful",
            f"{sum(first.verdicts.values()):,}; {first.verdicts['valid']:,}",
        )
    )
    for name, forces in (("two-body", TWO_BODY), ("perturbed", ForceModel())):
        clusters = [cluster(forces, seed, i_deg=(0.05, 5)[seed % 2]) for seed in range(10)]
        exact = sum(is_exact(initiate(observations, propagator="compiled")) for observations in clusters)
        rows.append(
            (
                f"Cluster, {name} truth: runs with exactly the nine groups",
                "1 of 1" * forces.is_two_body,
                f"{exact} of 10",
            )
        )
    shares = first.screens[list(SCREENS)].sum() / first.screens["hypotheses"].sum()
    rows.append(
        (
            f"Cluster: hypotheses dropped by {', '.join(SCREENS.values())}",
            "not given",
            ", ".join(f"{share:.1%}" for share in shares),
        )
    )
    print("| | Published | Ours |\n|---|---|---|", *(f"| {' | '.join(row)} |" for row in rows), sep="\n")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
