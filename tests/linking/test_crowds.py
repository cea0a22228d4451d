"""Many satellites in one slot come out pure, or flagged as possible mixtures."""

import synthetic
from linking.scenes import OBJECTS, kicked, objects_of, survey, visits
from synthetic import SOLSTICE, overhead

from orekit_iod import catalog
from orekit_iod.constants import DAY
from orekit_iod.linking import mixtures


def flagged(result):
    return set(result.objects["object"][result.objects["flags"].str.contains("possible mixture")])


def test_sixteen_satellites_of_one_slot_are_pure_or_flagged():
    orbits = [overhead(SOLSTICE + 1.5 * k, e=0.0002, i_deg=0.03, anomaly=k, latitude=2.0 * k) for k in range(16)]
    tracks = [track for k, orbit in enumerate(orbits) for track in visits(f"s{k}", orbit, range(5))]
    result = catalog(synthetic.observations(*tracks), region="geo", propagator="compiled")
    trusted = [names for name, names in objects_of(result).items() if name not in flagged(result)]
    assert len(trusted) >= 6
    assert all(len(set(names)) == 1 for names in trusted)


def test_two_satellites_in_one_place_at_one_time_are_flagged():
    tracks = [
        track.assign(tracklet=f"s{k}/{n}")
        for k in range(2)
        for n, track in enumerate(visits("s", OBJECTS["drifter"], range(3), seed=k))
    ]
    result = catalog(synthetic.observations(*tracks), region="geo", propagator="compiled")
    assert flagged(result) == {"OBJ00001"}


def test_colocated_satellites_that_are_well_apart_are_not_flagged():
    assert not flagged(catalog(survey(0, 1, 2), region="geo", propagator="compiled"))


def test_a_satellite_that_burns_among_neighbours_is_flagged_if_its_entry_crosses_a_long_gap(monkeypatch):
    monkeypatch.setattr(mixtures, "LONG_GAP_S", 2.5 * DAY)  # a gap that the slot filter is sure to cross

    def entries(later_nights):
        tracks = []
        for name in ("kept", "twin"):
            burned = kicked(OBJECTS[name], 4.5 * DAY, north_m_s=1.0)
            tracks += visits(name, OBJECTS[name], range(5)) + visits(name, burned, later_nights)
        result = catalog(synthetic.observations(*tracks), region="geo", propagator="compiled")
        assert result.objects["behaviour"].tolist() == ["impulsive"] * 2
        return flagged(result)

    assert not entries(range(5, 10))
    assert len(entries([5, 6, 9, 10, 11])) == 2
