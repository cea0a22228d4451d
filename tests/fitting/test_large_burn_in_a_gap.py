"""A burn of metres a second in a month's gap, after which the smoother's variances are small differences."""

import numpy as np
import pytest
import synthetic
from linking.scenes import kicked, visits
from synthetic import SOLSTICE, overhead

from orekit_iod.constants import DAY
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.orbit import rows_of
from orekit_iod.core.region import Region
from orekit_iod.fitting import smoother
from orekit_iod.fitting.angles import Angles
from orekit_iod.fitting.burns import COAST, LARGE
from orekit_iod.fitting.motion.thrust import thrusting
from orekit_iod.fitting.priors import Prior
from orekit_iod.propagation.segments import as_segment, resampled
from orekit_iod.tracklets.preparation import prepare_tracklets


def test_rounding_in_the_variances_does_not_cost_the_fit(monkeypatch):
    before = overhead(SOLSTICE, e=0.001, i_deg=2)
    after = kicked(before, 20 * DAY, along_m_s=1.0, north_m_s=5.0)
    seen = synthetic.observations(*visits("s", before, range(3)), *visits("s", after, range(33, 36)))
    angles = Angles.of(prepare_tracklets(seen).normal, np.arange(12))
    first, second = map(as_segment, rows_of([before, after]))
    segments = np.vstack([first, resampled(ForceModel(), second, np.array([SOLSTICE + 20 * DAY]))])
    exact = smoother.run_smoothers

    def lossy(system, filtered, *rest):
        changes, covariances, *ends = exact(system, filtered, *rest)
        covariances[:, 5, 5] -= 1e-6 * filtered.covariances[:, 5, 5] @ rest[-1]
        return changes, covariances, *ends

    monkeypatch.setattr(smoother, "run_smoothers", lossy)
    guess = smoother.Guess(segments, np.where(np.arange(11) == 5, LARGE, COAST))
    found = thrusting(angles, guess, Prior(region=Region()), ForceModel())
    assert (np.einsum("nii->ni", found.history.covariances)[:, :6] > 0).all()
    assert np.abs(found.history.burns[:, 2:4]).sum(axis=0) == pytest.approx([1.0, 5.0], abs=0.3)
