"""The distribution of one object's orbit, given any number of its tracklets."""

import io
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.errors import InputError, require_choice
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.observations import Observations
from orekit_iod.core.orbit import Orbit
from orekit_iod.core.region import Region
from orekit_iod.core.time import format_utc
from orekit_iod.fitting.estimates import estimates_table
from orekit_iod.fitting.evidence import log_likelihoods
from orekit_iod.fitting.least_squares import fit_orbits
from orekit_iod.fitting.priors import Prior
from orekit_iod.fitting.refinement import refine
from orekit_iod.formats.orbits.tle import parse_element_sets
from orekit_iod.formats.text.files import read_text
from orekit_iod.iod import solutions
from orekit_iod.iod.gates import Gates
from orekit_iod.iod.poincare.bayes import combine, overlap
from orekit_iod.iod.poincare.bins import ELEMENTS, Density, Grid, poincare_elements
from orekit_iod.iod.poincare.catalogue import Catalogue
from orekit_iod.iod.poincare.pairs import closest_states
from orekit_iod.iod.poincare.sheets import MAPPINGS, Admissible, Sheet
from orekit_iod.results.folder import write_results
from orekit_iod.tracklets.preparation import Tracklets, prepare_tracklets

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWN = 4


@dataclass(frozen=True, eq=False)
class Posterior:
    """The outcome of `poincare_posterior`.

    `bins` has the centre (in Earth radii and hours) and the probability of each bin in which all the regions overlap
    at `epoch_s`. `levels` has the number and size of those bins at each step of the refinement. `orbits` has the
    refined orbits that fit all the tracklets, best first.
    """

    bins: pd.DataFrame
    levels: pd.DataFrame
    orbits: pd.DataFrame
    epoch_s: float
    settings: dict[str, Any]
    inputs: dict[str, str]
    _density: Density = field(repr=False)
    _sheets: dict[str, Sheet] = field(repr=False)

    def summary(self) -> str:
        start = f"{len(self._sheets):,} admissible regions at {format_utc(self.epoch_s)[0]}"
        if self.bins.empty:
            return f"{start} do not overlap."
        return f"{start} overlap in {len(self.bins):,} bins; refined orbits that fit: {len(self.orbits)}"

    def holds(self, orbit: Orbit) -> bool:
        """Whether an orbit, carried to the epoch by two-body motion, lies in one of the bins."""
        return self._density.holds(self._elements(orbit))

    def figure(self, truth: Orbit | None = None) -> "Figure":
        """The first four regions and the overlap, projected as in the paper's figure 3."""
        return draw(self._sheets, self._density, None if truth is None else self._elements(truth), self.summary())

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write `bins.csv`, `levels.csv`, `orbits.csv`, `projections.png` and `run.json`."""
        self.figure().savefig(picture := io.BytesIO(), format="png", dpi=120)
        files = {"bins.csv": self.bins, "levels.csv": self.levels, "orbits.csv": self.orbits}
        summary = {"epoch_utc": format_utc(self.epoch_s)[0], "bins": len(self.bins)}
        record = {"settings": self.settings, "inputs": self.inputs, "summary": summary}
        write_results(folder, "poincare", files | {"projections.png": picture.getvalue()}, record, overwrite=overwrite)

    def _elements(self, orbit: Orbit) -> Floats:
        return poincare_elements(orbit.state_si, self.epoch_s - orbit.epoch_s)


def poincare_posterior(
    observations: Observations,
    tracklets: Sequence[str] | None = None,
    *,
    region: str | Region = "geo",
    range_km: tuple[float, float] = (Admissible.range_min_km, math.inf),
    perigee_min_km: float = Admissible.perigee_min_km,
    apogee_max_km: float = math.inf,
    tle: str | Path | None = None,
    fineness: float = 1.0,
    mapping: str = "linear",
    amr_m2_kg: float | None = None,
    forces: ForceModel | None = None,
) -> Posterior:
    """Combine the admissible regions of the named tracklets (by default all) as those of one object.

    The prior is uniform, or follows the element sets in the file `tle`. The last bins are `fineness` times smaller
    than the paper's, as far as noise and `forces` allow; fixing `amr_m2_kg` narrows the allowance for those.
    `mapping` is "linear" or "exact".
    """
    require_choice("mapping", mapping, MAPPINGS)
    if not 1 / 8 <= fineness <= 4096:
        raise InputError(f"{fineness:g} is no fineness for the bins.", "Give a value from 0.125 to 4096.")
    prior = Prior.for_amr(Region.named(region), amr_m2_kg)
    forces = forces or ForceModel()
    admissible = Admissible(
        region=prior.region,
        range_min_km=range_km[0],
        range_max_km=range_km[1],
        perigee_min_km=perigee_min_km,
        apogee_max_km=apogee_max_km,
    )
    prepared = _prepare(observations, tracklets)
    epoch = float(prepared.attributables.epoch_s[0])
    inputs = dict(observations.inputs)
    known = None
    if tle is not None:
        file = read_text(tle)
        inputs[file.path] = file.sha256
        known = Catalogue.near(parse_element_sets(file), epoch).elements(epoch, admissible)
    drift = 0.0 if forces.is_two_body else Gates.build(prepared, prior.region, prior.amr_max_m2_kg).drift
    sheets = [Sheet.build(prepared.attributables[k], admissible, epoch, drift, mapping) for k in range(len(prepared))]
    steps = combine(sheets, fineness, known)

    density = steps[-1].posterior
    bins = pd.DataFrame(density.centres, columns=ELEMENTS).assign(probability=density.probability)
    levels = pd.DataFrame([step.posterior.grid.size for step in steps], columns=[f"size_{name}" for name in ELEMENTS])
    levels.insert(0, "bins", [len(step.posterior) for step in steps])
    settings = {"tracklets": prepared.names.tolist(), "region": asdict(prior.region), "forces": asdict(forces)}
    settings |= {name: str(value) for name, value in vars(admissible).items() if name.endswith("_km")}
    settings |= {"tle": tle, "fineness": fineness, "mapping": mapping, "amr_m2_kg": amr_m2_kg}
    return Posterior(
        bins.sort_values("probability", ascending=False, kind="stable", ignore_index=True),
        levels,
        _orbits(prepared, steps[-1].evidence if len(density) else [], prior, forces),
        epoch,
        settings,
        inputs,
        density,
        dict(zip(prepared.names, sheets, strict=True)),
    )


def draw(sheets: dict[str, Sheet], posterior: Density, truth: Floats | None, title: str) -> "Figure":
    from orekit_iod.report.poincare import Layer, projections

    whole = [(name, overlap([sheet], Grid()).posterior) for name, sheet in list(sheets.items())[:_DRAWN]]
    layers = [Layer(name, d.centres, d.grid.size, d.probability) for name, d in [*whole, ("overlap", posterior)]]
    return projections(layers[:-1], layers[-1], truth, title)


def _prepare(observations: Observations, names: Sequence[str] | None) -> Tracklets:
    table = observations.table
    if names is not None:
        names = [names] if isinstance(names, str) else list(names)
        if missing := sorted(set(names) - set(table["tracklet"]), key=str):
            raise InputError(f'there is no tracklet "{missing[0]}".', "Name tracklets of these observations.")
        table = table[table["tracklet"].isin(names)].reset_index(drop=True)
    if table.empty:
        raise InputError("no tracklets were given.", "Name at least one.")
    prepared = prepare_tracklets(Observations(table, observations.stations))
    for name, reason in prepared.set_aside.itertuples(index=False):
        raise InputError(f'tracklet "{name}" cannot be used, {reason}', "Leave it out.")
    return prepared


def _orbits(tracklets: Tracklets, sheets: list[Sheet], prior: Prior, forces: ForceModel) -> pd.DataFrame:
    """Refine from where the first two sheets meet, taking in the later tracklets by stages."""
    count = len(tracklets)
    epoch = tracklets.attributables.epoch_s[0]
    states = np.concatenate([np.empty((0, 6)), *(closest_states(sheets[0], other) for other in sheets[1:3])])
    seeds: Floats = np.insert(states, [0, 6], [epoch, prior.amr_m2_kg], axis=1)

    def first(size: int) -> Ints:
        return np.tile(np.arange(size), (len(seeds), 1))

    for size in sorted({math.ceil(1.5**power) for power in range(1, 40)} & set(range(count))):
        seeds = fit_orbits(tracklets.normal, first(size), seeds, prior, forces).orbits
    fits = refine(tracklets, first(count), seeds, prior, forces)
    fits = fits[fits.accepted()]
    fits = fits[solutions.distinct(np.zeros(len(fits), dtype=int), fits, log_likelihoods(fits, prior))]
    return pd.concat([pd.DataFrame({"p_value": fits.p_value}), estimates_table(fits)], axis=1)
