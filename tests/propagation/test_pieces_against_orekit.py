import numpy as np
import pytest
from fragments import FORCES, chain
from synthetic import EQUINOX, SOLSTICE, overhead

from orekit_iod import ForceModel
from orekit_iod.core.wander import PIECE_S
from orekit_iod.fitting.confirmation import pieces_confirmed, telling_pieces
from orekit_iod.kernels.layout import PIECE_PUSH, ROW_AMR, ROW_VX
from orekit_iod.propagation.orekit import fly_with_orekit
from orekit_iod.propagation.pieces import fly

SHAPES = {"geo": {"i_deg": 1.0, "anomaly": 0.0}, "eccentric": {"a_km": 45000, "e": 0.8, "i_deg": 3.0, "anomaly": 0.4}}


@pytest.mark.parametrize("epoch", [EQUINOX, SOLSTICE], ids=["equinox", "solstice"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("push", [(150, 0, 0), (0, 30, 0), (0, 0, 30), (150, -20, 10), (-5, 3, -4)], ids=str)
def test_each_component_of_the_push_moves_an_object_as_in_orekit(epoch, shape, push):
    piece = chain(overhead(epoch, **SHAPES[shape]), [push])
    times = epoch + PIECE_S * np.array([-1, 0.3, 1, 4])
    ours = fly(FORCES, piece, times)
    misses = np.linalg.norm((fly_with_orekit(FORCES, piece, times, np.zeros(4, int)) - ours)[:, :3], axis=1)
    effects = np.linalg.norm((fly(ForceModel(radiation_pressure=False), piece, times) - ours)[:, :3], axis=1)
    assert misses[:3].max() < 5
    assert misses[3] < 1e-4 * effects[3]


def test_the_equinox_cases_pass_through_the_umbra():
    from orekit_iod.constants import EARTH_RADIUS
    from orekit_iod.core.angles import normalised
    from orekit_iod.propagation.almanac import sun_positions

    times = EQUINOX + np.linspace(-1, 4, 1000) * PIECE_S
    sun = normalised(sun_positions(times))
    for shape in SHAPES.values():
        positions = fly(FORCES, chain(overhead(EQUINOX, **shape), [(150, -20, 10)]), times)[:, :3]
        behind = np.sum(positions * sun, axis=1) < 0
        assert (behind & (np.linalg.norm(np.cross(positions, sun), axis=1) < EARTH_RADIUS / 2)).any()


@pytest.mark.parametrize(("shape", "amr"), [("geo", 2), ("eccentric", 150)])
def test_orekit_confirms_true_pieces_and_no_others(shape, amr):
    pushes = amr * np.random.default_rng(0).normal([1, 0, 0], 0.05, (6, 3))
    pieces = chain(overhead(EQUINOX, **SHAPES[shape]), pushes)
    assert pieces_confirmed(FORCES, pieces)
    assert pieces_confirmed(ForceModel(albedo=True), pieces)
    for column in range(PIECE_PUSH.start, PIECE_PUSH.stop):
        wrong = pieces.copy()
        wrong[2, column] += 0.05 * wrong[2, ROW_AMR]
        assert not pieces_confirmed(FORCES, wrong)
    for error_m_s in (0.05, 1e4, np.nan):
        wrong = pieces.copy()
        wrong[-1, ROW_VX] += error_m_s
        assert not pieces_confirmed(FORCES, wrong)


def test_a_long_arc_is_checked_at_its_start_its_end_and_its_lowest_perigee():
    pieces = chain(overhead(EQUINOX, e=0.1), np.tile([10.0, 0, 0], (60, 1)))
    numbers = telling_pieces(pieces)
    assert len(numbers) <= 8 and pieces_confirmed(FORCES, pieces, numbers)
    assert telling_pieces(pieces[:3]).tolist() == [0, 1, 2]
    for number, error_m_s in ((1, 0.05), (59, 0.05), (27, 900.0)):
        wrong = pieces.copy()
        wrong[number, ROW_VX] += error_m_s
        assert not pieces_confirmed(FORCES, wrong, telling_pieces(wrong))
