"""Time `orekit-iod catalog` on a simulated survey, and judge the catalogue against the truth.

    python scripts/measure_catalog.py DIR                       a folder with observations, stations and truth
    python scripts/measure_catalog.py DIR --simulate 670 4      first make one, of 670 objects and 4 nights

Further options go to `catalog`. The catalogue is written to --out. Time and memory are read as Linux reports them.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import chdtri

from orekit_iod import Catalog, ForceModel, Orbit, make_propagator, read_catalog
from orekit_iod.simulation.noise import Noise
from orekit_iod.simulation.population import Population
from orekit_iod.simulation.schedules import Revisits
from orekit_iod.simulation.survey import simulate

MIX = {"kept": 0.4, "drifting": 0.45, "fragments": 0.15}
ONE_OFFS = 0.085  # each night, for each object
START = pd.Timestamp("2025-09-01")


def make_survey(folder: Path, objects: int, nights: int, tracklet_sigma_arcsec: float) -> None:
    """Two visits a night, four in five of them recorded, and objects that are seen only once."""
    noise = Noise(tracklet_sigma_arcsec=tracklet_sigma_arcsec)
    populations = [Population(kind, round(share * objects)) for kind, share in MIX.items()]
    # The richest forces are too slow for thousands of objects.
    forces = {"forces": ForceModel()} if objects * nights > 2000 else {}
    survey = simulate(populations, start_utc=str(START.date()), nights=nights, detection=0.8, noise=noise, **forces)
    tables = [survey.observations.table]
    labels = [survey.truth_tracklets]
    for night in range(nights):
        strays = simulate(
            Population("thesis", round(ONE_OFFS * objects), e="0..0.2", i_deg="0..15", amr_m2_kg=0),
            start_utc=str((START + pd.Timedelta(days=night)).date()),
            nights=1,
            schedule=Revisits(per_night=1),
            noise=noise,
            forces=ForceModel(degree=4),
            seed=night + 1,
        )
        table = strays.observations.table
        tables.append(table.assign(tracklet=f"N{night}-" + table["tracklet"]))
        labels.append(f"N{night}-" + strays.truth_tracklets)
    observations = replace(survey.observations, table=pd.concat(tables, ignore_index=True))
    replace(survey, observations=observations, truth_tracklets=pd.concat(labels)).save(folder, overwrite=True)


def judge(folder: Path, result: Catalog) -> dict[str, float]:
    """Completeness, purity, and how often the truth lies inside the 95 % regions of the pure objects."""
    labels = pd.read_csv(folder / "truth_tracklets.csv", dtype=str).set_index("tracklet")["object"]
    truth = pd.read_csv(folder / "truth_objects.csv", dtype={"object": str}).set_index("object")
    seen = result.members["tracklet"].map(labels).groupby(result.members["object"])
    pure = seen.first()[seen.nunique() == 1]
    counts = labels.value_counts()
    wanted = counts.index[counts >= result.settings["min_tracklets"]]
    figures = {
        "tracklets": len(labels),
        "objects": len(result.objects),
        "completeness": wanted.isin(pure).mean(),
        "purity": len(pure) / len(result.objects),
        "duplicates": pure.duplicated().sum(),
    }
    orbits = result.orbits
    propagator = make_propagator()
    inside = []
    for name, label in pure[pure.isin(truth.index)].items():
        ours = orbits[name]
        true = Orbit.from_row(truth.loc[label])
        state = propagator.propagate(true.epoch_s, true.state_si, true.amr_m2_kg, ours.epoch_s)[0, 0]
        miss = np.append(ours.state_si - state, ours.amr_m2_kg - true.amr_m2_kg)
        chi2 = [miss[:n] @ np.linalg.solve(ours.covariance_si[:n, :n], miss[:n]) for n in (3, 6, 7)]
        inside.append(chi2 < chdtri([3, 6, 7], 0.05))
    return figures | dict(zip(["position in 95 %", "state", "state and AMR"], np.mean(inside, axis=0), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--simulate", nargs=2, type=int, metavar=("OBJECTS", "NIGHTS"))
    parser.add_argument("--tracklet-sigma-arcsec", type=float, default=0.0, help="of the simulated station")
    parser.add_argument("--out", type=Path, help="default: a temporary folder")
    arguments, options = parser.parse_known_args()
    folder = arguments.folder
    if arguments.simulate:
        make_survey(folder, *arguments.simulate, arguments.tracklet_sigma_arcsec)
    with tempfile.TemporaryDirectory() as scratch:
        out = arguments.out or Path(scratch)
        command = ["catalog", folder / "observations.csv", "--stations", folder / "stations.csv", "--out", out]
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "orekit_iod", *command, "--overwrite", *options], check=True)
        wall_s = time.perf_counter() - start
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        cost = {"wall s": wall_s, "CPU s": usage.ru_utime + usage.ru_stime, "memory GB": usage.ru_maxrss / 1e6}
        print(pd.Series(cost | judge(folder, read_catalog(out))).round(4).to_string())


if __name__ == "__main__":
    main()
