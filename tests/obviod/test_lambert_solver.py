import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from orekit_iod.constants import MU
from orekit_iod.kernels.lambert import solve_lambert

DER = [22592.145603, -1599.915239, -19783.950506], [1922.067697, 4054.157051, -8925.727465], 36000
NORTH = (0.0, 0.0, 1.0)


def solve(start, end, duration, revolutions=0, right=False, pole=NORTH):
    rows = [np.array([value], dtype=float) for value in (start, end, duration, pole)]
    found, velocities = solve_lambert(*rows[:3], np.array([revolutions]), np.array([right]), rows[3])
    return found[0], velocities[0]


def on_ellipse(a, e, anomaly):
    """Position, velocity and time since perigee at an eccentric anomaly."""
    motion, b, cos, sin = np.sqrt(MU / a**3), a * np.sqrt(1 - e * e), np.cos(anomaly), np.sin(anomaly)
    velocity = np.array([-a * sin, b * cos, 0]) * motion / (1 - e * cos)
    return np.array([a * (cos - e), b * sin, 0]), velocity, (anomaly - e * sin) / motion


@pytest.mark.parametrize(
    ("start", "end", "duration", "options", "expected"),
    [
        ([15945.34, 0, 0], [12214.83899, 10249.46731, 0], 4560, {}, [2.058913, 2.915965, 0]),
        ([5000, 10000, 2100], [-14600, 2500, 7000], 3600, {}, [-5.9925, 1.9254, 3.2456]),
        ([273378, 0, 0], [145820, 12758, 0], 48600, {}, [-2.4356, 0.26741, 0]),
        (*DER, {}, [2.000652697, 0.387688615, -2.666947760]),
        (*DER, {"pole": (0, 0, -1)}, [2.96616042, -1.27577231, -0.75545632]),
        (*DER, {"revolutions": 1}, [0.50335770, 0.61869408, -1.57176904]),
        (*DER, {"revolutions": 1, "right": True}, [-2.45759553, 1.16945801, 0.43161258]),
    ],
    ids=["Vallado", "Curtis 5.2", "Curtis 5.3", "Der", "Der retrograde", "Der left", "Der right"],
)
def test_published_examples(start, end, duration, options, expected):
    found, velocities = solve(np.multiply(start, 1e3), np.multiply(end, 1e3), duration, **options)
    assert found
    assert velocities[:3] / 1e3 == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("revolutions", [0, 1, 3])
@pytest.mark.parametrize("angle", [0.3, 2.0, 3.0, 4.0, 6.0])
def test_one_branch_is_orekits(revolutions, angle):
    from orekit_iod.orekit import context  # noqa: F401

    # isort: split
    from org.orekit.control.heuristics.lambert import LambertSolver

    radius, later = 4.2e7, 4.4e7
    unit_s = np.sqrt(radius**3 / MU)
    time = 1.15 * (angle + 2 * np.pi * revolutions)
    theirs = LambertSolver.solveNormalized2D(1.0, later / radius, angle, time, revolutions)
    expected = np.array([theirs.getX(), theirs.getY()]) * radius / unit_s
    end = later * np.array([np.cos(angle), np.sin(angle), 0])
    ours = [solve([radius, 0, 0], end, time * unit_s, revolutions, right)[1][:2] for right in (False, True)]
    assert np.abs(ours - expected).max(axis=1).min() < 1e-3


NEAR = st.floats(-6, -1).map(lambda power: 10**power)
SWEEPS = st.floats(0.1, 6.2) | NEAR | NEAR.map(lambda x: 2 * np.pi - x) | st.floats(-1e-6, 1e-6).map(np.pi.__add__)


@settings(max_examples=400)
@given(st.floats(1e7, 1e8), st.floats(0, 0.9), st.floats(0, 6.28) | st.just(0.0), SWEEPS, st.integers(0, 9))
def test_one_branch_is_the_kepler_orbit_also_near_0_180_and_360_degrees(a, e, anomaly, sweep, revolutions):
    (start, leaving, first), (end, arriving, last) = (
        on_ellipse(a, e, angle) for angle in (anomaly, anomaly + sweep + 2 * np.pi * revolutions)
    )
    ours = [solve(start, end, last - first, revolutions, right)[1] for right in (False, True)]
    assert np.abs(ours - np.concatenate([leaving, arriving])).max(axis=1).min() < 0.01


POINTS = st.tuples(*[st.sampled_from([0.0, 4e7, -4e7, np.nan, np.inf]) | st.floats(-1e9, 1e9)] * 3)


@settings(max_examples=400)
@given(POINTS, POINTS, st.floats() | st.floats(1, 1e6), st.integers(-1, 5), st.booleans(), POINTS)
def test_never_nan(start, end, duration, revolutions, right, pole):
    found, velocities = solve(start, end, duration, revolutions, right, pole)
    assert np.isfinite(velocities).all()
    assert found or not velocities.any()


def test_too_many_revolutions_have_no_orbit():
    assert not solve(np.multiply(DER[0], 1e3), np.multiply(DER[1], 1e3), DER[2], 2)[0]


def test_a_parabola_leaves_at_escape_speed():
    perigee = 1e7  # to a true anomaly of 90°, timed by Barker's equation
    _, velocities = solve([perigee, 0, 0], [0, 2 * perigee, 0], 4 / 3 * np.sqrt(2 * perigee**3 / MU))
    assert velocities[:3] == pytest.approx([0, np.sqrt(2 * MU / perigee), 0], abs=1e-6)
