"""Our figures beside those of Fujimoto and Scheeres (2010): python scripts/fujimoto_scheeres.py [FOLDER FOR PLOTS]

As in the paper, motion is two-body, the Earth is a sphere, and the attributables have no error.
"""

import math
import sys
import time
from pathlib import Path

import numpy as np

from orekit_iod.constants import EARTH_RADIUS, EARTH_RATE, LIGHT_SPEED, MU
from orekit_iod.core.arrays import Floats
from orekit_iod.core.orbit import cartesian_states
from orekit_iod.iod.poincare.bayes import combine, overlap
from orekit_iod.iod.poincare.bins import BinGrid, Density, poincare_elements
from orekit_iod.iod.poincare.regions import PAPER, MappedRegion
from orekit_iod.results.posterior import draw_overlap
from orekit_iod.tracklets.attributable import Attributable

HOUR = 3600.0
NOON = 12 * HOUR  # the common epoch
# Appendix A: a (Earth radii), e, i, node, perigee and mean anomaly; then L, l, G, g, H and h.
APPENDIX = {
    "GEO1": ((6.6102, 0.0003, 0.0002, 3.1274, 2.3294, 5.7226), (11.4721, 4.8962, 0.0006, 0.0006, -0.0, -0.0006)),
    "GEO2": ((6.6109, 0.0003, 0.0009, 5.9501, 2.9681, 5.8729), (11.4727, 2.2247, -0.0005, -0.0009, 0.001, 0.0029)),
    "GEO3": ((6.6109, 0.0001, 0.0001, 3.0902, 4.2464, 6.1176), (11.4727, 0.8879, -0.0003, 0.0001, -0.0, -0.0002)),
    "MOL1": ((4.1971, 0.7154, 1.1204, 0.8126, 5.1137, 0.1671), (9.1414, 6.0934, 0.82, 2.1991, -1.9501, 1.8469)),
    "EM1": ((3.6573, 0.7123, 0.3106, 1.0976, 1.608, 5.9942), (8.5333, 2.4166, -0.9526, -2.0447, -0.6739, 0.3451)),
    "EM2": ((4.1472, 0.5529, 1.2347, 5.5811, 2.4137, 4.8996), (9.0868, 0.3281, -1.7237, -0.2444, 2.0573, 2.4323)),
    "CM1": ((3.9994, 0.0006, 1.1284, 4.9148, 4.2128, 2.9461), (8.9234, 5.7905, -0.0005, -0.0017, 3.1297, 0.6421)),
    "GPS1": ((4.1645, 0.0048, 0.9599, 2.7242, 3.6934, 2.5851), (9.1057, 2.7195, -0.0019, 0.0143, -1.1296, -2.5474)),
}
OBJECTS = {name: np.array(classical) * [EARTH_RADIUS, 1, 1, 1, 1, 1] for name, (classical, _) in APPENDIX.items()}
STATIONS = np.radians([[33.8172, -106.6599], [20.7088, -156.2578], [-7.41173, 72.45222], [37.17, -5.609]])
TABLE_1 = "4 3 4 1 2 3 2 3", "2 2 2 1 1 1 1 1"


def truth(elements: Floats, time_s: float = NOON) -> Floats:
    return poincare_elements(cartesian_states(elements), time_s)


def observe(elements: Floats, time_s: float, latitude: float, longitude: float) -> tuple[Attributable, bool]:
    """The attributable from a site at that inertial longitude, and whether the object is up and within its ranges."""
    state = cartesian_states(elements + np.eye(6)[5] * math.sqrt(MU / elements[0] ** 3) * time_s)
    up = np.array([*math.cos(latitude) * np.array([math.cos(longitude), math.sin(longitude)]), math.sin(latitude)])
    observer = EARTH_RADIUS * np.concatenate([up, EARTH_RATE * np.array([-up[1], up[0], 0])])
    line, motion = (state - observer).reshape(2, 3)
    line = line - state[3:] * np.linalg.norm(line) / LIGHT_SPEED
    direction = line / np.linalg.norm(line)
    rate = (motion - direction * (motion @ direction)) / np.linalg.norm(line)
    visible = direction @ up > 0 and np.linalg.norm(line) > PAPER.range_min_km * 1e3
    return Attributable(np.array(time_s), direction, rate, observer, np.zeros((4, 4))), bool(visible)


def survey(step_s: float) -> list[tuple[str, Attributable]]:
    """A day of every object that is above any horizon, in order of time."""
    looks = (
        (name, *observe(elements, time_s, latitude, longitude + EARTH_RATE * time_s))
        for time_s in np.arange(0, 24 * HOUR, step_s)
        for latitude, longitude in STATIONS
        for name, elements in OBJECTS.items()
    )
    return [(name, attributable) for name, attributable, visible in looks if visible]


def sheet(attributable: Attributable, epoch_s: float = NOON) -> MappedRegion:
    return MappedRegion.build(attributable, PAPER, epoch_s)


def sort_blindly(
    attributables: list[Attributable], catalogue: Floats | None = None
) -> tuple[list[list[int]], list[Density], int]:
    """Test each attributable against every object so far, and update the one that it overlaps, or else start one.

    Returns each object's attributables and posterior, and how often an attributable overlapped several objects.
    """
    members: list[list[int]] = []
    posteriors: list[Density] = []
    ambiguous = 0
    for number, attributable in enumerate(attributables):
        new = near = sheet(attributable)
        if posteriors:
            bins = np.concatenate([known.indices for known in posteriors])
            near = combine([Density.of(BinGrid(), bins, np.ones(len(bins))), new])[-1].evidence[1]
        tests = [overlap([known, near], BinGrid()).posterior for known in posteriors]
        hits = [k for k, posterior in enumerate(tests) if len(posterior)]
        ambiguous += len(hits) > 1
        if hits:
            members[hits[0]].append(number)
            posteriors[hits[0]] = tests[hits[0]]
        else:
            members.append([number])
            posteriors.append(combine([new], catalogue=catalogue)[-1].posterior)
    return members, posteriors, ambiguous


def row(what: str, published: object, ours: object) -> None:
    print(f"| {what} | {published} | {ours} |", flush=True)


def experiment(looks: list[tuple[str, Attributable]]) -> None:
    names = [name for name, _ in looks]
    attributables = [attributable for _, attributable in looks]
    row("Observations", 996, f"{len(looks):,}")
    priors = {"Uniform": None, "Catalogue": np.array([truth(elements) for elements in OBJECTS.values()])}
    for (prior, catalogue), table, minutes in zip(priors.items(), TABLE_1, ("10", "1 to 2"), strict=True):
        start = time.process_time()
        members, posteriors, ambiguous = sort_blindly(attributables, catalogue)
        false = ambiguous + sum(names[k] != names[group[0]] for group in members for k in group)
        found = {names[group[0]]: density for group, density in zip(members, posteriors, strict=True)}
        held = sum(density.holds(truth(OBJECTS[name])) for name, density in found.items())
        row(f"{prior} prior: objects; false correlations", "8; 0", f"{len(members)}; {false}")
        row(f"{prior} prior: true states in the overlap bins", 8, held)
        row(f"{prior} prior: overlap bins, GEO1 to GPS1", table, " ".join(str(len(found.get(n, ()))) for n in OBJECTS))
        row(f"{prior} prior: time", f"{minutes} min a run", f"{time.process_time() - start:.0f} s of CPU in all")


def single_pairs(looks: list[tuple[str, Attributable]], count: int = 500) -> None:
    """The paper does not say how often two attributables alone overlap by chance."""
    drawn = np.random.default_rng(0).integers(len(looks), size=(2 * count, 2))
    pairs = [[sheet(looks[k][1]) for k in pair] for pair in drawn if looks[pair[0]][0] != looks[pair[1]][0]][:count]
    counts = []
    for fineness in (1, 16):
        pairs = [pair for pair in pairs if len(combine(pair, fineness)[-1].posterior)]
        counts.append(len(pairs))
    row(
        f"Of {count} lone pairs of different objects, overlapping: paper's bins; 16 times finer",
        "not given",
        "; ".join(map(str, counts)),
    )


def case(name: str, looks: list[Attributable], true: Floats, folder: Path | None, fineness: float = 1.0) -> Density:
    epoch = float(looks[-1].epoch_s)
    sheets = {f"{look.epoch_s / HOUR:.2f} h ({k + 1})": sheet(look, epoch) for k, look in enumerate(looks)}
    posterior = combine(list(sheets.values()), fineness)[-1].posterior
    if folder:
        draw_overlap(sheets, posterior, truth(true, epoch), name).savefig(folder / f"{name}.png", dpi=100)
    return posterior


def figure_3(looks: list[tuple[str, Attributable]], folder: Path | None) -> None:
    em1, em2 = ([look for name, look in looks if name == wanted] for wanted in ("EM1", "EM2"))
    same = case("same-object", [em1[0], em1[len(em1) // 2]], OBJECTS["EM1"], folder)
    other = case("different-objects", [em1[0], em2[len(em2) // 2]], OBJECTS["EM1"], folder)
    row("Figure 3, overlap bins: EM1 with EM1; with EM2", "11; 0", f"{len(same)}; {len(other)}")


def limiting_cases(folder: Path | None) -> None:
    first = OBJECTS["GPS1"]
    twin = first + np.array([0, 0, 0.005, 0, 0, 0.01])
    looks = [observe(first, 0.0, 0.3, 2.7)[0], observe(twin, 3 * HOUR, 0.3, 3.5)[0]]
    bins = [len(case("one-bin", looks, twin, folder if fine == 1 else None, fine)) for fine in (1, 4, 16, 64)]
    row(
        "5.1, two objects within a bin: overlap at 1, 4, 16, 64 times finer",
        "false, until refined",
        ", ".join(map(str, bins)),
    )

    # The paper calls Θ a latitude, but gives it the value 2. As a colatitude it also puts CM1 above both horizons.
    looks = [observe(OBJECTS["CM1"], 26.36 * HOUR, math.pi / 2 - theta, phi)[0] for theta, phi in ((1, 1), (1.5, 2))]
    found = [case("simultaneous", looks, OBJECTS["CM1"], folder if f == 1 else None, f) for f in (1, 1.2, 1.5, 16)]
    sizes = ", ".join(f"{len(posterior)}" for posterior in found)
    widths = ", ".join(f"{np.ptp(posterior.centres[:, 0]) + posterior.grid.size[0]:.2f}" for posterior in found)
    row("5.2, two sites at once: overlap bins at 1, 1.2, 1.5, 16 times finer", "688, then fewer", sizes)
    row("5.2: their extent in L", "shrinks", widths)

    def constellation(gap_h: float, start_h: float = 0.0, name: str = "") -> bool:
        other = OBJECTS["EM2"] + np.eye(6)[5] * 2 * math.pi / 3
        site = (math.pi / 2 - 2, 4)
        looks = [observe(OBJECTS["EM2"], start_h * HOUR, *site)[0], observe(other, (start_h + gap_h) * HOUR, *site)[0]]
        return bool(len(case(name, looks, other, folder if name else None)))

    for start in (0, 9):
        false = [constellation(gap, start, f"constellation-{start}h-{gap}h") for gap in (14.85, 60.61)]
        verdicts = "; ".join("false overlap" if flag else "none" for flag in false)
        row(f"5.3, a constellation first seen at {start} h: 14.85 h later; 60.61 h", "none; false overlap", verdicts)
    shares = [sum(constellation(start + hour) for hour in range(2, 25, 2)) for start in (0, 24, 48)]
    row(
        "5.3: false overlaps in 12 gaps two hours apart, on days 1, 2 and 3",
        "more with time",
        ", ".join(map(str, shares)),
    )


def main(folder: Path | None) -> None:
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
    print("| | Published | Ours |\n|---|---|---|")
    worst = max(np.abs(truth(OBJECTS[name], 0.0) - published).max() for name, (_, published) in APPENDIX.items())
    row("Appendix A: largest difference in the 48 elements", "4 decimals", f"{worst:.4f}")
    row("Bins in the grid", "1.7624e12", f"{BinGrid().counts.prod():.4e}".replace("+", ""))
    looks = survey(step_s=1260.0)
    experiment(looks)
    single_pairs(looks)
    figure_3(looks, folder)
    limiting_cases(folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else None)
