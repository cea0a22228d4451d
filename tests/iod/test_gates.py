import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic import EQUINOX, observations, overhead, pair, track

from orekit_iod import Region
from orekit_iod.constants import DAY
from orekit_iod.iod import gates
from orekit_iod.tracklets.preparation import prepare_tracklets

share = st.floats(0, 1)


def reason(observed, region):
    return gates.Gates.build(prepare_tracklets(observed), Region.named(region), 45).reasons(
        np.array([0]), np.array([1])
    )[0]


@pytest.mark.parametrize("name", ["geo", "thesis", "meo", "heo"])
@settings(max_examples=80)
@given(share, share, share, share, share, st.floats(0, 30), st.floats(0.01, 7), st.sampled_from([10, 150, 600]))
def test_the_gates_never_drop_a_true_pair(name, size, shape, tilt, anomaly, latitude, amr, days, span_s):
    region = Region.named(name)
    a_km = region.a_min_km + size * (region.a_max_km - region.a_min_km)
    e = shape * min(region.e_max, 1 - 7500 / a_km)
    orbit = overhead(EQUINOX, a_km, e, tilt * region.i_max_deg, 0.5 + 5.3 * anomaly, amr, 1.5 * latitude)
    assert reason(pair(orbit, days * DAY, span_s=span_s, propagator="compiled"), region) == ""


@pytest.mark.parametrize(
    ("other", "after_s", "expected"),
    [
        ({"i_deg": 40}, 3600, gates.MOMENTUM),
        ({"a_km": 15000}, 600, gates.OUTSIDE),
        ({"i_deg": 6}, 60, gates.SIMULTANEOUS),
    ],
)
def test_impossible_pairs_are_dropped_with_a_reason(other, after_s, expected):
    tracks = track(overhead(EQUINOX), "A", 0), track(overhead(EQUINOX, **other), "B", after_s)
    assert reason(observations(*tracks), "geo") == expected
