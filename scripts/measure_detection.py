"""Measure the figures of docs/detect.md. Times are CPU times.

python scripts/measure_detection.py rates|thresholds|speed|real [--draws N] [--frame streak.fits]
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from orekit_iod.constants import MU
from orekit_iod.core.angles import normalised, sky_axes
from orekit_iod.core.arrays import Floats
from orekit_iod.core.orbit import Orbit
from orekit_iod.core.station import Station
from orekit_iod.formats.images.frames import read_frame
from orekit_iod.imaging.bank import balls, build_bank, default_threshold
from orekit_iod.imaging.detection import detect
from orekit_iod.imaging.filters import FWHM_PER_SIGMA, Field, Template, whole_frame
from orekit_iod.imaging.particles import Cloud, Sampler
from orekit_iod.imaging.search import prepare_field, scan, search, without_stars
from orekit_iod.imaging.simulation import Handoff, observe, plant_streak, simulate_handoff
from orekit_iod.imaging.target import choose_target
from orekit_iod.imaging.view import FrameGeometry
from orekit_iod.kernels.layout import AMR, STATE
from orekit_iod.propagation import make_propagator

SIGMA_PX = 2.5 / FWHM_PER_SIGMA
MARGIN_PX = 2.6
GEO_M = 42164e3


def rates(draws: int) -> None:
    """The stages of `detect` up to the decision. Every 20 draws have a tracklet and a bank of their own."""
    errors = []
    snrs = []
    alarms = 0
    for draw in range(draws):
        if draw % 20 == 0:
            case = simulate_handoff(seed=draw)
            sampler, cloud = _cloud(case, draw)
            view = sampler.view
            blank = replace(case.frame, pixels=np.zeros_like(case.frame.pixels))
            bank = build_bank(cloud.seen.paths, view, default_threshold(view, SIGMA_PX), MARGIN_PX)
            streak = plant_streak(blank, case.orbit, case.station, peak_counts=0.86, fwhm_px=2.5).pixels
        noise = np.random.default_rng([1, draw]).standard_normal((2, *streak.shape), np.float32)
        fields = (
            without_stars(prepare_field(image, None, 2.5), view.star_path, bank)
            for image in (streak + noise[0], noise[1])
        )
        found, false = ([peak for peak in search(field, bank, 0.01).candidates if not peak.fault] for field in fields)
        alarms += bool(false)
        if len(found) == 1 and (miss := np.linalg.norm(found[0].streak.path[2] - 511.5)) < 15:
            errors.append((miss, np.sqrt(np.trace(found[0].streak.centre_covariance))))
            snrs.append(found[0].snr)
        if (draw + 1) % 20 == 0 or draw + 1 == draws:
            error, stated = np.sqrt(np.mean(np.square(errors), axis=0))
            print(
                f"{draw + 1} draws: {len(snrs)} detected at SNR {np.mean(snrs):.2f}, {alarms} alarms; "
                f"position error {error:.2f} px RMS, stated {stated:.2f}",
                flush=True,
            )


def _cloud(case: Handoff, seed: int = 0) -> tuple[Sampler, Cloud]:
    prior = choose_target(case.tracklet, None, None, None).prior
    sampler = Sampler(prior, FrameGeometry.of(case.frame, case.station), make_propagator(), np.random.default_rng(seed))
    return sampler, sampler.draw(5000)


def thresholds(draws: int) -> None:
    """The bank's best output for noiseless streaks of fresh orbits of the prior, over that of an exact template."""
    case = simulate_handoff()
    sampler, cloud = _cloud(case)
    view = sampler.view
    blank = replace(case.frame, pixels=np.zeros_like(case.frame.pixels))
    others = _cloud(case, 1)[1].seen
    whole = others.orbits[((others.paths > 10) & (others.paths < 1014)).all(axis=(1, 2))]
    chosen = whole[np.random.default_rng(2).choice(len(whole), draws)]
    orbits = [case.orbit, *(Orbit(sampler.prior.epoch_s, orbit[STATE], orbit[AMR]) for orbit in chosen)]
    images = (plant_streak(blank, orbit, case.station, peak_counts=1, fwhm_px=2.5).pixels for orbit in orbits)
    fields = [Field.of(image, np.ones(image.shape, bool), SIGMA_PX) for image in images]
    exact = np.array([np.linalg.norm(field.residuals) for field in fields])
    arcs = view.arcs(sampler.moved(cloud.whole, view.times_s))
    default = default_threshold(view, SIGMA_PX)
    print(f"exact gain {exact[0]:.1f}; {len(list(balls(arcs, 10.0, 0.1)))} balls of 0.1 rad·s in the whole prior")
    print("metric | rad·s | templates | gain | share of exact: paper's orbit | mean | worst | bank and scan, s")
    shapes = [("shape", value) for value in (0.1, 0.01, 0.003, default, 0.0003)]
    for metric, threshold in [("published", 0.1), ("published", 0.03), ("published", 0.01), *shapes]:
        start = time.process_time()
        bank = build_bank(cloud.seen.paths, view, threshold, MARGIN_PX, metric)
        templates = [Template.of(path, SIGMA_PX) for path in bank.paths]
        areas = [bank.spans(index, blank.pixels.shape) for index in range(len(bank))]
        gain = scan(fields[0], templates, areas)[0].max()
        spent = time.process_time() - start
        kept = np.array([scan(field, templates, areas)[0].max() for field in fields]) / exact
        shares = " | ".join(f"{100 * share:.0f} %" for share in (kept[0], kept[1:].mean(), kept.min()))
        print(f"{metric} | {threshold:.2g} | {len(bank)} | {gain:.1f} | {shares} | {spent:.2f}")


def speed() -> None:
    case = simulate_handoff()
    for _ in range(4):
        start = time.process_time()
        detect(case.frame, case.tracklet, case.station)
        print(f"detect: {time.process_time() - start:.2f} s")
    sampler, cloud = _cloud(case)
    field = prepare_field(case.frame.pixels, 2.5, None)
    shape = case.frame.pixels.shape
    bank = build_bank(cloud.seen.paths, sampler.view, default_threshold(sampler.view, SIGMA_PX), MARGIN_PX)
    templates = [Template.of(path, SIGMA_PX) for path in bank.paths]
    local = [bank.spans(index, shape) for index in range(len(bank))]
    for name, areas in (("localised", local), ("whole frame", [whole_frame(shape)] * len(bank))):
        start = time.process_time()
        best = scan(field, templates, areas)[0].max()
        print(f"{name}: {time.process_time() - start:.3f} s, best SNR {best:.2f}")


def orbit_through(view: FrameGeometry, xy: Floats, heading: float) -> Orbit:
    """The circular geosynchronous orbit that is at a pixel at mid-exposure, heading so many radians north of east."""
    line = view.directions(xy)
    site = view.observer_m[2]
    position = site + line * (np.sqrt((site @ line) ** 2 + GEO_M**2 - site @ site) - site @ line)
    east, north = sky_axes(normalised(position))
    velocity = np.sqrt(MU / GEO_M) * (np.cos(heading) * east + np.sin(heading) * north)
    return Orbit(view.middle_s, np.append(position, velocity), 0.02)


def real(path: Path, draws: int) -> None:
    """Streaks of half the pixel noise at random places in the frame, each known by a tracklet of 30 to 120 min ago."""
    frame = read_frame(path)
    station = Station("SAAO", -32.3806, 20.8111, 1800.0)
    view = FrameGeometry.of(frame, station)
    random = np.random.default_rng(0)
    noise = float(np.median(np.abs(np.diff(frame.pixels)))) / 0.6745 / np.sqrt(2)
    found = alarms = 0
    for seed in range(draws):
        xy = random.uniform(0.2, 0.8, 2) * view.size
        orbit = orbit_through(view, xy, random.uniform(-1.2, 1.2))
        tracklet = observe(orbit, station, view.middle_s - random.uniform(1800, 7200) + 20.0 * np.arange(6), seed)
        empty = detect(frame, tracklet, station).detections
        rows = detect(
            plant_streak(frame, orbit, station, peak_counts=noise / 2, fwhm_px=4), tracklet, station
        ).detections
        hit = len(rows) == 1 and np.hypot(*(rows[["x_px", "y_px"]].iloc[0] - xy)) < 40
        found = found + hit
        alarms = alarms + (len(empty) > 0)
        if len(empty) or not hit:
            print(f"draw {seed} at {xy.round()}: {len(rows)} detections, and {len(empty)} with nothing planted")
    print(f"pixel noise {noise:.1f}; found {found} of {draws}; alarms in {alarms} of {draws} with nothing planted")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["rates", "thresholds", "speed", "real"])
    parser.add_argument("--draws", type=int, help="default: 200 for rates, 40 for thresholds, 20 for real")
    parser.add_argument("--frame", type=Path, default=Path("streak.fits"), help="the real frame")
    given = parser.parse_args()
    if given.what == "rates":
        rates(given.draws or 200)
    elif given.what == "thresholds":
        thresholds(given.draws or 40)
    elif given.what == "speed":
        speed()
    else:
        real(given.frame, given.draws or 20)


if __name__ == "__main__":
    main()
