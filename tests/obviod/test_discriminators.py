import numpy as np
import pytest
from synthetic import SOLSTICE, overhead, pair

from orekit_iod import Region
from orekit_iod.constants import ARCSEC
from orekit_iod.fitting.priors import Prior
from orekit_iod.iod.methods import DISCRIMINATORS
from orekit_iod.iod.obviod.discriminators import DISCRIMINATOR_NAMED, Misses
from orekit_iod.tracklets.preparation import prepare_tracklets


def test_every_choice_has_its_function():
    assert set(DISCRIMINATOR_NAMED) == set(DISCRIMINATORS)


@pytest.mark.parametrize(("name", "compared"), [("attributable", slice(0, 4)), ("rates", slice(2, 4))])
def test_a_discriminator_is_the_textbook_distance_of_what_it_compares(name, compared):
    ends = prepare_tracklets(pair(overhead(SOLSTICE), 7200, propagator="compiled")).attributables
    first = ends[np.array([0])]
    second = ends[np.array([1])]
    sizes = ARCSEC * np.array([1, 1, 0.01, 0.01])
    random = np.random.default_rng(0)
    miss = random.normal(size=4) * sizes
    transition = random.normal(size=(4, 4)) * sizes[:, None] / sizes
    partials = np.pad(transition, ((0, 0), (0, 1)))
    misses = Misses(first, second, np.zeros((1, 4)), miss[None], partials[None], np.array([0.02]), aimed=False)

    distance = DISCRIMINATOR_NAMED[name](misses, Prior.for_amr(Region(), 0.02))

    covariance = second.covariance[0] + transition @ first.covariance[0] @ transition.T
    expected = miss[compared] @ np.linalg.solve(covariance[compared, compared], miss[compared])
    assert np.sum(distance.residuals**2) == pytest.approx(expected)
