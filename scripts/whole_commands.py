"""What a user waits for, from a command's start to its report: the parts `commands` and `month` of benchmark.py."""

import compileall
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from night_by_night import night_files

import orekit_iod
from orekit_iod import example_folder, read_observations

_SIDEREAL_DAY_S = 86164.09
_ROWS = 1_000_000


class Row(NamedTuple):
    work: str
    seconds: float
    items: int = 1
    each: str = ""


@cache
def _compile_modules() -> None:
    """An installed package has its bytecode. A checkout has none if PYTHONDONTWRITEBYTECODE is set."""
    compileall.compile_dir(Path(orekit_iod.__file__).parent, quiet=1)


def run_command(*arguments: object, cores: int | None = None, **environment: str) -> tuple[float, float]:
    """Its wall time, and the most memory that it held, in GB."""
    _compile_modules()
    held = sorted(os.sched_getaffinity(0))[:cores]
    command = ["taskset", "-c", ",".join(map(str, held)), sys.executable, "-m", "orekit_iod", *map(str, arguments)]
    start = time.perf_counter()
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, env=os.environ | environment
    ) as run:
        said = run.stderr.read()
        _, status, usage = os.wait4(run.pid, 0)
    if status:
        sys.exit(said.decode())
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def wall_time(*arguments: object, cores: int | None = None, **environment: str) -> float:
    return run_command(*arguments, cores=cores, **environment)[0]


def _cpu_time_s() -> float:
    """That of all the commands which have ended."""
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def files_of(folder: Path, out: Path) -> tuple[object, ...]:
    return folder / "observations.csv", "--stations", folder / "stations.csv", "--out", out, "--overwrite"


def tracklets_in(folder: Path) -> int:
    return pd.read_csv(folder / "observations.csv")["tracklet"].nunique()


def small(data: Path) -> Iterator[Row]:
    """Each command runs twice or more, and its quickest run counts, so that kernels and tables are on disk."""
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)

        def warm(*arguments: object, runs: int = 2) -> float:
            return min(wall_time(*arguments) for _ in range(runs))

        yield Row("`--help`", warm("--help", runs=3))
        example = files_of(example_folder(), scratch / "example")
        empty = {"NUMBA_CACHE_DIR": str(scratch / "kernels"), "OREKIT_IOD_CACHE": str(scratch / "tables")}
        yield Row("`catalog` on the example, first run", wall_time("catalog", *example, cores=None, **empty))
        yield Row("The same, warm", warm("catalog", *example, runs=3))
        night = "--start", "2025-09-19T18:00", "--stop", "2025-09-20T05:00", "--step-s", 300
        yield Row(
            "`predict` for it, one night",
            warm(
                "predict", scratch / "example", *night, *example[1:3], "--out", scratch / "night", "--overwrite", runs=3
            ),
        )
        yield Row(
            "`correlate` on `geo-night`", warm("correlate", *files_of(data / "real" / "geo-night", scratch / "pairs"))
        )
        listed = "--pairs", data / "grid" / "pairs.csv", "--region", "thesis"
        true = int(pd.read_csv(data / "grid" / "truth.csv")["same_object"].sum())
        yield Row(
            "`correlate` on `grid`",
            warm("correlate", *files_of(data / "grid", scratch / "pairs"), *listed),
            true,
            "a true pair",
        )
        survey = data / "survey"
        yield Row(
            "`catalog` on `survey`",
            warm("catalog", *files_of(survey, scratch / "survey")),
            tracklets_in(survey),
            "a tracklet",
        )
        yield Row("Reading a million rows of CSV", _reading_time(survey, scratch / "million.csv"))


def month(data: Path) -> Iterator[Row]:
    sky = data / "skies" / "month"
    with tempfile.TemporaryDirectory() as scratch:
        wall_time("catalog", *files_of(data / "skies" / "belt", Path(scratch)), "--propagator", "compiled")
        run = partial(wall_time, "catalog", *files_of(sky, Path(scratch)))
        spent_s = _cpu_time_s()
        seconds = run()
        cpu_s = _cpu_time_s() - spent_s
        yield Row(f"`catalog` on `skies/month`: {cpu_s:.0f} s of CPU", seconds, tracklets_in(sky), "a tracklet")
        yield Row("The same, held to one core", run(cores=1), tracklets_in(sky), "a tracklet")
    yield from last_night(sky)


def last_night(sky: Path, *options: object) -> Iterator[Row]:
    """The update by a sky's last night, and a plan for the night after. The update before it closes the old nights."""
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        *early, before, last = night_files(sky, scratch)
        stations = "--stations", sky / "stations.csv"
        wall_time("catalog", *early, *stations, "--out", scratch / "catalogue", *options)
        wall_time("catalog", before, "--update", scratch / "catalogue")
        spent_s = _cpu_time_s()
        seconds, memory_gb = run_command("catalog", last, "--update", scratch / "catalogue")
        cpu_s = _cpu_time_s() - spent_s
        yield Row(f"The last night of `{sky.name}`: {cpu_s:.0f} s of CPU, {memory_gb:.2f} GB", seconds)
        night = "--night", np.datetime64(last.stem) + 1, "--field-deg", 0.3, "--out", scratch / "plan"
        yield Row("`plan` for the night after", wall_time("plan", scratch / "catalogue", *stations, *night))


def _reading_time(survey: Path, file: Path) -> float:
    """The survey over and over, whole turns of the Earth later, so that its objects stay above the horizon."""
    points = pd.read_csv(survey / "observations.csv", dtype=str)
    copies, rows = np.divmod(np.arange(_ROWS), len(points))
    points = points.iloc[rows].reset_index(drop=True)
    times = pd.to_datetime(points["time_utc"])
    turns = np.ceil((times.max() - times.min()).total_seconds() / _SIDEREAL_DAY_S)
    times += pd.to_timedelta(copies * turns * _SIDEREAL_DAY_S, unit="s")
    names = points["tracklet"] + "-" + pd.Series(copies).astype(str)
    points.assign(tracklet=names, time_utc=np.datetime_as_string(times.to_numpy(), "ms")).to_csv(file, index=False)
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        read_observations(file, survey / "stations.csv")
        seconds.append(time.perf_counter() - start)
    return min(seconds)
