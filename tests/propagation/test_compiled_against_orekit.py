import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from synthetic import EQUINOX, SITE, SOLSTICE, overhead

from orekit_iod import ForceModel, InputError, make_propagator
from orekit_iod.constants import ARCSEC, DAY, MU
from orekit_iod.core.angles import apparent_directions, unit_vectors
from orekit_iod.propagation import almanac
from orekit_iod.propagation.compiled import CompiledPropagator


def moved(name, orbit, days, forces=None):
    times = orbit.epoch_s + DAY * np.array(days)
    return make_propagator(name, forces).propagate(orbit.epoch_s, orbit.state_si, orbit.amr_m2_kg, times)[0]


def distance(orbit, days, forces=None):
    offsets = moved("compiled", orbit, days, forces) - moved("numerical", orbit, days, forces)
    return np.linalg.norm(offsets[:, :3], axis=1).max()


@pytest.mark.parametrize("epoch", [EQUINOX, EQUINOX + 19 * DAY, SOLSTICE], ids=["eclipses", "grazing", "sunlit"])
@pytest.mark.parametrize(("amr", "limit_m"), [(0.02, 20), (1, 20), (30, 100)])
@pytest.mark.parametrize(("e", "i_deg"), [(0.0, 0.0), (0.28, 9.0)])
def test_a_week_near_geo(epoch, amr, limit_m, e, i_deg):
    assert distance(overhead(epoch, e=e, i_deg=i_deg, amr=amr), [7, -1, 0.01, 3.3]) < limit_m


def test_a_light_fragment_that_only_grazes_the_penumbra():
    draws = np.random.default_rng(1).uniform([-35, 0, 0, 0, 0], [35, 0.28, 12, 6, 6], (18, 5))
    days, e, i_deg, anomaly, latitude = draws[-1]
    assert distance(overhead(EQUINOX + days * DAY, 42164, e, i_deg, anomaly, 30, latitude), [7]) < 30


@pytest.mark.parametrize(
    ("a_km", "e", "i_deg"), [(26560, 0.01, 55), (24400, 0.72, 7), (26560, 0.72, 63), (12270, 0, 110)]
)
def test_two_days_on_other_orbits(a_km, e, i_deg):
    assert distance(overhead(EQUINOX, a_km, e, i_deg, amr=0.1), [0.3, 2]) < 30


@pytest.mark.parametrize(
    "change", [{"sun": False}, {"moon": False}, {"radiation_pressure": False}, {"degree": 0}, {"degree": 4, "order": 0}]
)
def test_each_force_switches_off_as_in_orekit(change):
    orbit = overhead(SOLSTICE, amr=1)
    assert distance(orbit, [2], ForceModel(**change)) < 2
    assert np.linalg.norm(moved("compiled", orbit, [2], ForceModel(**change)) - moved("compiled", orbit, [2])) > 50


def test_a_high_degree_field_in_low_orbit():
    orbit = overhead(SOLSTICE, 7200, 0.001, 98)
    assert distance(orbit, [0.1], ForceModel(degree=40)) < 5 < distance_between_fields(orbit)


def distance_between_fields(orbit):
    return np.linalg.norm(moved("compiled", orbit, [0.1], ForceModel(degree=40)) - moved("compiled", orbit, [0.1]))


def test_partials():
    orbit = overhead(EQUINOX, e=0.1, amr=5)
    arguments = orbit.epoch_s, orbit.state_si, orbit.amr_m2_kg, [EQUINOX + 2 * DAY]
    ours = make_propagator("compiled").partials(*arguments)[1][0, 0, :3]
    # Wide central differences, since Orekit's steps through the eclipses leave centimetres of noise.
    steps = np.array([1e3] * 3 + [0.1] * 3 + [0.1])
    starts = np.append(orbit.state_si, orbit.amr_m2_kg) + np.vstack([np.diag(steps), -np.diag(steps)])
    ends = make_propagator("numerical").propagate(orbit.epoch_s, starts[:, :6], starts[:, 6], arguments[-1])[:, 0, :3]
    theirs = (ends[:7] - ends[7:]).T / (2 * steps)
    assert (np.linalg.norm(ours - theirs, axis=0) < 5e-3 * np.linalg.norm(theirs, axis=0)).all()


@given(st.floats(0, 0.75), st.floats(0, 170), st.floats(0, 6.28), st.sampled_from([0, 0.02, 30]), st.floats(-4, 4))
def test_the_variational_equations_give_what_whole_flights_differ_by(e, i_deg, anomaly, amr, days):
    orbit = overhead(EQUINOX, e=e, i_deg=i_deg, anomaly=anomaly, amr=amr)
    times = EQUINOX + DAY * np.array([days, 0.3])
    ours = make_propagator().partials(EQUINOX, orbit.state_si, amr, times)[1][0]
    steps = np.array([1e3] * 3 + [0.1] * 3 + [1.0])
    starts = np.append(orbit.state_si, amr) + np.vstack([np.diag(steps), -np.diag(steps)])
    ends = make_propagator().propagate(EQUINOX, starts[:, :6], starts[:, 6], times)
    moves = np.moveaxis(ends[:7] - ends[7:], 0, -1)[:, :3] / 2
    errors = np.linalg.norm(ours[:, :3] * steps - moves, axis=1)
    assert (errors < 0.5 + 3e-3 * np.linalg.norm(moves, axis=1)).all()


@given(st.floats(0, 0.8), st.floats(0, 170), st.floats(0, 6.28), st.floats(-20, 20))
def test_two_body_motion_keeps_energy_and_angular_momentum(e, i_deg, anomaly, days):
    orbit = overhead(SOLSTICE, e=e, i_deg=i_deg, anomaly=anomaly)
    states = moved("compiled", orbit, [0, days], ForceModel.two_body())
    energy = np.sum(states[:, 3:] ** 2, axis=1) / 2 - MU / np.linalg.norm(states[:, :3], axis=1)
    momentum = np.cross(states[:, :3], states[:, 3:])
    assert energy[1] == pytest.approx(energy[0], rel=1e-11)
    assert momentum[1] == pytest.approx(momentum[0], abs=10)


@given(st.floats(0, 0.7), st.floats(0, 170), st.floats(0, 6.28), st.floats(0, 30), st.floats(-4, 4))
def test_going_there_and_back_returns_to_the_start(e, i_deg, anomaly, amr, days):
    orbit = overhead(EQUINOX, e=e, i_deg=i_deg, anomaly=anomaly, amr=amr)
    back = make_propagator().propagate(EQUINOX + days * DAY, moved("compiled", orbit, [days]), amr, EQUINOX)
    assert np.linalg.norm(back[0, 0, :3] - orbit.state_si[:3]) < 20


def test_a_batch_is_the_same_on_any_number_of_cores():
    states = overhead(EQUINOX).state_si * np.linspace(0.99, 1.01, 2500)[:, None]
    one, two = (
        CompiledPropagator(ForceModel(), workers).propagate(EQUINOX, states, 1, EQUINOX + DAY) for workers in (1, 2)
    )
    assert np.array_equal(one, two)


def test_orbits_that_escape_or_fall_spoil_only_their_own_rows():
    good = overhead(SOLSTICE).state_si
    states = [good, good * [1, 1, 1, 2, 2, 2], good * [1, 1, 1, 0.3, 0.3, 0.3], np.zeros(6)]
    result = make_propagator().propagate(SOLSTICE, states, 0, SOLSTICE + DAY)
    assert np.isfinite(result).all(axis=(1, 2)).tolist() == [True, False, False, False]


def test_a_date_outside_the_ephemeris_is_refused():
    with pytest.raises(InputError, match="1990 to 2059"):
        make_propagator().propagate(3e9, overhead(SOLSTICE).state_si, 0, 3e9 + 100)


def test_station_and_light_time_match_orekits_measurement_model():
    from orekit_iod.orekit.context import GCRF, earth, to_date, to_orbit

    # isort: split
    from org.orekit.bodies import GeodeticPoint
    from org.orekit.estimation.measurements import AngularRaDec, GroundStation, ObservableSatellite
    from org.orekit.frames import TopocentricFrame
    from org.orekit.propagation import SpacecraftState

    time = EQUINOX + 12345.678
    orbit = overhead(time, 26560, 0.3, 55)
    point = GeodeticPoint(np.radians(SITE.lat_deg), np.radians(SITE.lon_deg), SITE.alt_m)
    station = GroundStation(TopocentricFrame(earth(), point, "site"))
    for driver in (
        station.getPrimeMeridianOffsetDriver(),
        station.getPolarOffsetXDriver(),
        station.getPolarOffsetYDriver(),
    ):
        driver.setReferenceDate(to_date(time))
    model = AngularRaDec(station, GCRF, to_date(time), [0.0, 0.0], [1.0, 1.0], [1.0, 1.0], ObservableSatellite(0))
    angles = model.estimateWithoutDerivatives([SpacecraftState(to_orbit(time, orbit.state_si))]).getEstimatedValue()
    ours = apparent_directions(orbit.state_si, almanac.station_states(SITE, time)[:3])
    assert np.linalg.norm(ours - unit_vectors(angles[0], angles[1])) < 0.002 * ARCSEC
