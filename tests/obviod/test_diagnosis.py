import numpy as np
import pytest
from synthetic import SOLSTICE, observations, overhead, period, track

from orekit_iod import InputError
from orekit_iod.iod.obviod.loss import NO_BRACKET
from orekit_iod.pipelines.diagnose_pair import diagnose_pair

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ODD_NAME = r"$\oops$"


@pytest.fixture(scope="module")
def night():
    orbit = overhead(SOLSTICE, e=0.15, amr=8.0)
    stray = track(overhead(SOLSTICE + 3600), "stray", 0)
    stray["ra_deg"] = (stray["ra_deg"] - 70) % 360
    low = track(overhead(SOLSTICE, a_km=12000, i_deg=50), "low", 600)
    tracks = track(orbit, ODD_NAME, 0), track(orbit, "B", 2.2 * period(orbit)), track(orbit, "lone", 900, points=1)
    return observations(*tracks, stray, low)


def test_the_tables_agree_on_the_true_orbit(night, tmp_path):
    result = diagnose_pair(night, "B", ODD_NAME)
    best = result.minima.iloc[0]
    assert (result.first, result.second) == (ODD_NAME, "B")
    assert (best["a_km"], best["e"]) == pytest.approx((42164, 0.15), rel=0.05)
    roots = result.brackets.query("shot == 'aimed'")["root_m_s"]
    assert np.abs(roots - best["range_rate_m_s"]).min() < 0.1
    near = result.topography.query("view == 'minimum'")
    assert best["loss"] - 0.5 < near["loss"].min() < best["loss"] + 20
    assert result.path.groupby("search")["loss"].is_monotonic_decreasing.all()
    result.save(tmp_path / "out")
    assert len(list((tmp_path / "out").glob("*.png"))) == 4


def test_a_pair_without_a_root_still_has_its_figures(night, tmp_path):
    result = diagnose_pair(night, ODD_NAME, "stray")
    assert NO_BRACKET in result.summary()
    result.save(tmp_path / "out")
    assert (tmp_path / "out" / "loss.png").stat().st_size


@pytest.mark.parametrize(
    ("second", "message"),
    [("missing", "not among the observations"), ("B", "itself"), ("lone", "one point"), ("low", "outside the region")],
)
def test_an_unusable_tracklet_is_named(night, second, message):
    with pytest.raises(InputError, match=message):
        diagnose_pair(night, "B", second)
