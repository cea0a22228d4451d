import numpy as np
import pandas as pd
import pytest

from orekit_iod import Population, make_propagator, simulate
from orekit_iod.constants import DAY, SOLAR_PRESSURE
from orekit_iod.core.angles import normalised
from orekit_iod.core.time import parse_utc
from orekit_iod.propagation import almanac

NIGHTS = 90
TIMES = parse_utc("2025-01-10T12:00") + np.arange(0, (NIGHTS - 0.1) * DAY, 3600)
PARTS = ["radial_m_s", "along_m_s", "across_m_s"]


def season(*objects):
    return simulate(objects, start_utc="2025-01-10", nights=NIGHTS, nights_off=range(2, 91), propagator="compiled")


def ground_tracks(survey):
    """Longitudes and latitudes (objects, times) in degrees."""
    positions = np.array([states_at(TIMES)[:, :3] for states_at in survey.truth_states.values()])
    x, y, z = np.einsum("kni,nij->jkn", normalised(positions), almanac.itrf_to_gcrf(TIMES))
    return np.degrees([np.arctan2(y, x), np.arcsin(z)])


@pytest.fixture(scope="module")
def clusters():
    return season(Population("chemical", 5, colocated=5, relocating=0), Population("electric", 3, colocated=3))


def test_a_cluster_shares_a_box_of_a_tenth_of_a_degree(clusters):
    longitudes, latitudes = ground_tracks(clusters)
    for members in (longitudes[:5], longitudes[5:]):
        assert (np.abs(members - members.mean()) < 0.05).mean() > 0.95
        assert np.abs(members - members.mean()).max() < 0.1
    assert np.abs(latitudes).max() < 0.06


def test_keeping_costs_what_it_costs_real_satellites(clusters):
    burns = clusters.truth_burns
    yearly = burns[PARTS].abs().groupby(burns["object"]).sum() * 365 / NIGHTS
    counts = burns["object"].value_counts()
    assert yearly["across_m_s"].between(35, 70).all()
    # Up to 2 m/s for the drift, and to hold the eccentricity against sunlight 3/4 of its push.
    sunlight = 0.75 * SOLAR_PRESSURE * clusters.truth_objects.set_index("object")["amr_m2_kg"] * 365 * DAY
    assert (yearly["along_m_s"] - sunlight).filter(like="chemical").between(-3, 2).all()
    assert counts.filter(like="chemical").between(7, 30).all()
    assert counts.filter(like="electric").between(2 * NIGHTS - 3, 2 * NIGHTS + 3).all()


def test_orekit_with_the_written_burns_retraces_the_truth(clusters):
    orekit = make_propagator("numerical")
    amr = clusters.truth_objects.set_index("object")["amr_m2_kg"]
    for name in ("chemical-1", "electric-6"):
        burns = clusters.truth_burns.query("object == @name").head(3)
        times = [parse_utc(text) for text in burns["time_utc"]]
        now = times[0] - 60
        state = clusters.truth_states[name](now)
        for time_s, burn in zip(times, burns[PARTS].to_numpy(), strict=True):
            position, velocity = orekit.propagate(now, state, amr[name], time_s)[0, 0].reshape(2, 3)
            up, north = normalised(position), normalised(np.cross(position, velocity))
            now, state = time_s, np.append(position, velocity + burn @ [up, np.cross(north, up), north])
        miss = clusters.truth_states[name](now + 0.001) - state
        assert np.linalg.norm(miss[:3]) < 100
        assert np.linalg.norm(miss[3:]) < 0.005


def test_a_relocation_leaves_the_slot_and_ends_in_another():
    longitudes = ground_tracks(season(Population("chemical", 4, colocated=1, relocating=1)))[0]
    moved = np.abs(longitudes[:, -1] - longitudes[:, 0])
    settled = np.ptp(longitudes[:, -120:], axis=1) < 0.15
    assert (settled & (moved > 1) & (moved < 16)).sum() >= 2


def test_the_command_writes_the_burns(cli, tmp_path):
    assert cli("simulate", "--objects", "electric=2", "--colocated", "2", "--nights", "2", "--out", tmp_path)[0] == 0
    burns = pd.read_csv(tmp_path / "truth_burns.csv")
    assert list(burns) == ["object", "time_utc", *PARTS]
    assert burns["object"].value_counts().between(3, 5).tolist() == [True, True]
