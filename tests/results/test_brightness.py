"""Magnitudes, from the observations to each object's brightness."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from linking.scenes import OBJECTS, name_of, survey
from scipy.integrate import dblquad
from synthetic import SITE

import orekit_iod as iod
from orekit_iod.core.time import format_utc
from orekit_iod.results.brightness import dimming_mag

STEADY, FLASHING, *UNMEASURED = OBJECTS


def lit(*nights):
    """One object is a matt sphere of magnitude 14, and another of 17 flashes by a magnitude on odd nights."""
    observations = survey(*nights)
    table = observations.table.assign(mag=np.nan)
    for name, mag in ((STEADY, 14), (FLASHING, 17)):
        own = table["tracklet"].str.startswith(f"{name}/")
        seen = iod.predict({name: OBJECTS[name]}, SITE, times_utc=format_utc(table["time_s"][own])).ephemeris
        flashes = (name == FLASHING) * (table["tracklet"][own].str[-2].astype(int) % 2)
        table.loc[own, "mag"] = mag - flashes + dimming_mag(seen["range_km"], seen["phase_angle_deg"]).to_numpy()
    return replace(observations, table=table)


@pytest.mark.parametrize("phase_deg", [0, 30, 90, 140])
def test_the_phase_law_is_the_light_of_a_matt_sphere(phase_deg):
    def light(phase):
        def shine(lat, lon):
            return np.cos(lat) ** 3 * np.cos(lon) * np.cos(lon - phase)

        return dblquad(shine, phase - np.pi / 2, np.pi / 2, -np.pi / 2, np.pi / 2)[0]

    expected = -2.5 * np.log10(light(np.radians(phase_deg)) / light(0) / 4)
    assert dimming_mag(72_000.0, phase_deg) == pytest.approx(expected)


def test_a_catalogue_gives_each_object_its_brightness(tmp_path):
    result = iod.catalog(lit(0, 1, 2), propagator="compiled", out=tmp_path)
    objects = iod.read_catalog(tmp_path).objects.set_index("object")[["reduced_mag", "mag_scatter"]]
    assert objects.loc[name_of(result, STEADY)].tolist() == pytest.approx([14, 0], abs=0.02)
    assert objects.loc[name_of(result, FLASHING)].tolist() == pytest.approx(
        [17, np.std([0, 0, 1] * 2, ddof=1)], abs=0.02
    )
    assert objects.loc[name_of(result, UNMEASURED[0])].isna().all()
    given = lit(0, 1, 2).table.groupby("tracklet")["mag"].median()
    members = pd.read_csv(tmp_path / "members.csv").set_index("tracklet")
    assert members["mag"].to_numpy() == pytest.approx(given[members.index].to_numpy(), abs=1e-3, nan_ok=True)


def test_magnitudes_may_first_come_with_an_update(tmp_path):
    assert "mag" not in iod.catalog(survey(0, 1), propagator="compiled", out=tmp_path).members
    iod.catalog(lit(2), update=tmp_path, out=tmp_path)
    result = iod.catalog(survey(3), update=tmp_path, out=tmp_path)
    assert result.objects.set_index("object").loc[name_of(result, STEADY), "reduced_mag"] == pytest.approx(14, abs=0.02)
    assert result.members["mag"].count() == 4


def test_a_fit_does_too(tmp_path):
    observations = lit(0, 1, 2)
    table = observations.table[observations.table["tracklet"].str.startswith(f"{STEADY}/")]
    result = iod.fit(replace(observations, table=table.reset_index(drop=True)), OBJECTS[STEADY])
    result.save(tmp_path)
    assert result.objects["reduced_mag"][0] == pytest.approx(14, abs=0.02)
    assert len(pd.read_csv(tmp_path / "magnitudes.csv")) == 6
