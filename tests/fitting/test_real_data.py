"""Real observations and real trajectories, against figures that were found independently."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from orekit_iod.core.time import parse_utc
from orekit_iod.fitting.residuals import ANGLES
from orekit_iod.formats.observations.files import read_observations
from orekit_iod.pipelines.fit import fit
from orekit_iod.products.comparison import compare
from orekit_iod.products.prediction import predict
from orekit_iod.products.validation import validate
from orekit_iod.tracklets.sightlines import observed_directions

CPF = "lageos2_cpf_131022_7951.sgf"


@pytest.mark.parametrize(
    ("name", "file", "reference", "object", "aberration", "means", "hint"),
    [
        ("lageos2", "observations.csv", CPF, None, "uncorrected", [1.25, 1.31], ""),
        ("lageos2", "observations.csv", CPF, None, None, [-10.67, -12.65], "uncorrected"),
        ("gps", "g28.csv", "COD21234.sp3", "G28", None, [-0.56, -0.15], ""),
        ("drifter", "observations.csv", "15543_20250808.tle", None, None, [-4.2, -0.8], ""),
    ],
)
def test_mean_residuals(shared_data, name, file, reference, object, aberration, means, hint):
    folder = shared_data / "real" / name
    observations = read_observations(folder / file, folder / "stations.csv", aberration=aberration)
    result = validate(observations, folder / reference, object=object)
    assert result.residuals[ANGLES].mean().tolist() == pytest.approx(means, abs=0.06)
    assert result.stations["aberration_hint"][0] == hint


def test_the_drifter_is_fitted_from_nothing(shared_data):
    folder = shared_data / "real" / "drifter"
    result = fit(read_observations(folder / "observations.csv", folder / "stations.csv"))
    assert result.objects["rms_arcsec"][0] == pytest.approx(0.51, abs=0.01)
    assert result.objects["amr_m2_kg"][0] == pytest.approx(0.060, abs=0.002)
    assert compare(result, folder / "15543_20250808.tle").objects["epoch_distance_km"][0] < 5


def test_two_days_of_navigation_satellites_predict_the_third(shared_data):
    folder = shared_data / "navsats"
    table = pd.read_csv(folder / "observations.csv").merge(pd.read_csv(folder / "truth_tracklets.csv"))
    everything = read_observations(table[table["object"].isin(["C01", "C06", "C39", "J02"])], folder / "stations.csv")
    early = everything.table["time_s"] < parse_utc("2024-06-18")
    result = fit(replace(everything, table=everything.table[early]))
    assert len(result.orbits) == 4
    for name, rows in everything.to_frame()[~early].groupby("object"):
        found = predict(result, everything.stations, times_utc=rows["time_utc"], objects=[name]).ephemeris
        misses = np.degrees(np.linalg.norm(observed_directions(found) - observed_directions(rows), axis=1)) * 3600
        assert (misses < 3 * np.hypot(found["sigma_arcsec"], 1)).all()


def test_the_papers_experiment(tmp_path):
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "chebyshev_experiment.py"))
    script["main"](["--pass-s", "40", "--fit-days", "2", "--out", str(tmp_path)])
    smoothing, prediction = (
        np.sqrt((pd.read_csv(tmp_path / f"{name}.csv") ** 2).mean()) for name in ("smoothing", "prediction")
    )
    assert (smoothing < [0.9, 0.9, 0.09, 0.09]).all()
    assert prediction["full rate, outliers edited"] < prediction["full rate, outliers kept"]
    assert prediction["smoothed angles"] < 320  # three of the sigmas that these four short passes allow
