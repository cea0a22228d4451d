import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from orekit_iod.core.angles import normalised, unit_vectors
from orekit_iod.core.orbit import keplerian_elements
from orekit_iod.core.region import Region
from orekit_iod.imaging import filters
from orekit_iod.imaging.bank import build_bank, default_threshold, dissimilarity
from orekit_iod.imaging.filters import Field, Template, pixels_of, whole_frame
from orekit_iod.imaging.particles import Sampler
from orekit_iod.imaging.search import prepare_field, scan
from orekit_iod.imaging.simulation import simulate_handoff
from orekit_iod.imaging.streak import Strip, fisher_p_value
from orekit_iod.imaging.target import choose_target
from orekit_iod.imaging.view import MIDDLE, NODES, FrameGeometry
from orekit_iod.propagation import make_propagator

SIGMA = 2.5 / filters.FWHM_PER_SIGMA


def sampler_of(tracklet, view, region=None, seed=0):
    prior = choose_target(tracklet, None, region, None).prior
    return Sampler(prior, view, make_propagator(), np.random.default_rng(seed))


@pytest.fixture(scope="module")
def paper():
    case = simulate_handoff()
    sampler = sampler_of(case.tracklet, FrameGeometry.of(case.frame, case.station))
    return case, sampler, sampler.draw(5000)


@given(st.integers(0, 2**32))
def test_dissimilarity_is_a_metric(seed):
    arcs = normalised(np.random.default_rng(seed).normal(size=(3, 5, 3)))
    table = np.array([dissimilarity(arcs, arc, 10.0) for arc in arcs])
    assert np.allclose(table, table.T) and not table.diagonal().any()
    assert table[0, 2] <= table[0, 1] + table[1, 2] + 1e-12


def test_dissimilarity_integrates_the_angle():
    moving, still = unit_vectors(NODES + 0.5, 0 * NODES), unit_vectors(0 * NODES, 0 * NODES)
    assert dissimilarity(moving[None], still, 10.0) == pytest.approx(5.0)


def test_the_papers_state_has_the_papers_elements(paper):
    assert keplerian_elements(paper[0].orbit.state_si)[:3] == pytest.approx([12658e3, 0.2198, 0.3489], rel=2e-3)


def test_particles_in_the_frame_are_distributed_as_plain_draws_are(paper):
    _, sampler, cloud = paper
    inside = sampler.view.outside(sampler.view.arcs(sampler.moved(cloud.whole, sampler.view.times_s))[:, MIDDLE]) <= 0
    a, e = keplerian_elements(cloud.seen.orbits[:, :6]).T[:2]
    assert (a * (1 - e) > 6478e3).all() and len(a) > 3500
    assert stats.ks_2samp(e, keplerian_elements(cloud.whole[inside, :6])[:, 1]).statistic < 0.05


def test_a_thin_region_is_filled(scene):
    region = Region(a_min_km=41800, a_max_km=42100, e_max=0.01)
    cloud = sampler_of(scene.tracklet(), FrameGeometry.of(scene.frame(), scene.station), region).draw(500)
    a, e = keplerian_elements(cloud.whole[:, :6]).T[:2]
    assert 41800e3 <= a.min() < 41830e3 and 42070e3 < a.max() <= 42100e3 and 0.009 < e.max() <= 0.01


@pytest.mark.parametrize("partition", ["ball", "hyperplane"])
def test_partitions_keep_within_the_threshold(paper, partition):
    _, sampler, cloud = paper
    bank = build_bank(cloud.seen.paths, sampler.view, 0.003, 2.0, "shape", partition)
    shapes = cloud.seen.paths - cloud.seen.paths[:, [MIDDLE]]
    apart = np.trapezoid(np.linalg.norm(shapes[:, None] - bank.paths, axis=-1), 10 * NODES) * sampler.view.pixel_rad
    assert apart[np.arange(len(shapes)), bank.labels].max() <= 0.003
    assert (apart.argmin(axis=1) == bank.labels).all() == (partition == "hyperplane")


def test_the_default_bank_keeps_nine_tenths_of_the_snr_of_other_orbits(paper):
    case, sampler, cloud = paper
    bank = build_bank(cloud.seen.paths, sampler.view, default_threshold(sampler.view, SIGMA), 2.6)
    templates = [Template.of(path, SIGMA) for path in bank.paths]
    areas = [bank.spans(index, (1024, 1024)) for index in range(len(bank))]
    assert sum(len(pixels_of(spans)) for spans in areas) < len(bank) * 1024**2 / 100
    paths = sampler_of(case.tracklet, sampler.view, seed=1).draw(200).seen.paths
    for path in paths[((paths > 10) & (paths < 1010)).all(axis=(1, 2))][::30]:
        image, points = np.zeros((1024, 1024), np.float32), np.linspace(path[0], path[-1], 2000)
        np.add.at(image, tuple(np.rint(points).astype(int).T[::-1]), 1)
        image = ndimage.gaussian_filter(image, np.sqrt(SIGMA**2 - 1 / 12))
        best = scan(Field.of(image, np.ones(image.shape, bool), SIGMA), templates, areas)[0].max()
        assert 0.9 < best / np.linalg.norm(image) <= 1.0001


@given(st.floats(-40, 40), st.floats(-40, 40), st.floats(0.6, 3))
def test_the_filter_has_unit_variance(dx, dy, sigma):
    """Its variance in white noise is the sum of squares of its response to one pixel."""
    impulse = np.zeros((100, 100), np.float32)
    impulse[50, 50] = 1
    field = Field.of(impulse, np.ones(impulse.shape, bool), sigma)
    response = field.snr_map(Template.of(np.outer(NODES, [dx, dy]), sigma))
    assert np.sum(response**2) == pytest.approx(1, abs=0.01)


def test_sliding_agrees_with_fourier_transforms_and_masks_keep_the_variance(monkeypatch):
    random = np.random.default_rng(0)
    usable = ndimage.zoom(random.random((50, 60)) > 0.25, 10, order=0)
    field = Field.of(random.standard_normal(usable.shape, np.float32), usable, SIGMA)
    template, results = Template.of(np.outer(NODES, [30, -12]), SIGMA), []
    for cost in (0, 10**9):
        monkeypatch.setattr(filters, "_FOURIER_COST", cost)
        results.append(field.snr(template, whole_frame(usable.shape)))
    assert np.mean(np.abs(results[0] - results[1]) > 1e-4) < 1e-4
    assert results[1][results[1] != 0].std() == pytest.approx(1, abs=0.03)


def test_fisher_agrees_with_scipy():
    noise = np.random.default_rng(0).standard_normal((64, 64), np.float32) + np.float32(0.2)
    strip = Strip(Field.of(noise, np.ones(noise.shape, bool), SIGMA), 32 + np.outer(NODES, [30, 9]))
    each = stats.norm.sf(strip.values[strip.image(strip.ends) > 0.3])
    assert fisher_p_value(strip, 1.0) == pytest.approx(stats.combine_pvalues(each).pvalue, rel=1e-3)


def test_a_sloping_sky_with_holes_is_flattened():
    y, x = np.mgrid[:300, :420]
    pixels = (500 + x + 0.3 * y + (8 + x / 100) * np.random.default_rng(0).standard_normal(x.shape)).astype("f4")
    pixels[:70, :90], pixels[-20:], pixels[150, 200], pixels[100, 300] = np.nan, 0, 9e4, -np.inf
    field = prepare_field(pixels, None, None)
    assert not field.usable[[10, -5, 150, 100], [10, 50, 200, 300]].any()
    for part in (np.s_[80:270, 100:200], np.s_[:270, 300:]):
        values = field.residuals[part][field.usable[part]]
        assert (values.mean(), values.std()) == pytest.approx((0, 1), abs=0.06)
