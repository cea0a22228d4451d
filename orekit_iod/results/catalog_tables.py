"""The tables of a catalogue, made from the linked objects."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from orekit_iod.constants import ARCSEC
from orekit_iod.core.angles import apparent_directions, sky_residuals
from orekit_iod.core.arrays import Floats
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.orbit import orbit_table
from orekit_iod.core.parallel import slices
from orekit_iod.core.time import format_utc
from orekit_iod.fitting.verdict import POOR_ORBIT, flags_of
from orekit_iod.kernels.measurement import DIRECTION, OBSERVER, TIME
from orekit_iod.linking.continuity import LinkedObject
from orekit_iod.linking.objects import Linking
from orekit_iod.propagation.trajectories import Trajectory
from orekit_iod.storage.force_tables import behaviour_columns
from orekit_iod.tracklets.errors import StationErrors, point_sigmas
from orekit_iod.tracklets.points import Points
from orekit_iod.tracklets.preparation import Tracklets

MANOEUVRED = "manoeuvred"
SUSPECTED = "manoeuvre suspected"
NEW_ARC = "new arc"
ON_KNOWN_ORBIT = "rests on a known orbit"
MIXTURE = "possible mixture"
_SPELLINGS = {POOR_ORBIT: "poorly determined"}  # as programs that read catalogues know it
ALONE = "fits no other tracklet"
TOO_FEW = "too few tracklets"
_OBJECTS_TOGETHER = 100  # whose points are enough to outweigh the cost of calling NumPy, and take little memory


def objects_table(
    tracklets: Tracklets, linking: Linking, names: Sequence[str], residuals: pd.DataFrame
) -> pd.DataFrame:
    groups = [item.members for item in linking.objects]
    orbits = [item.orbit for item in linking.objects]
    p_values = np.array([item.p_value for item in linking.objects])
    manoeuvres = linking.manoeuvres
    squares = (residuals["dra_cosdec_arcsec"] ** 2 + residuals["ddec_arcsec"] ** 2).groupby(residuals["object"]).mean()
    table = orbit_table(orbits, np.sqrt(squares.reindex(names).to_numpy(float) / 2))
    candidates = [linking.may_follow.get(k, (None, np.nan)) for k in range(len(groups))]
    numbers = range(len(groups))
    followed = list(manoeuvres.follows.values())
    of_arcs = {
        MANOEUVRED: np.isin(numbers, followed),
        SUSPECTED: np.isin(numbers, list(manoeuvres.suspected - set(followed))),
        NEW_ARC: np.isin(numbers, list(manoeuvres.follows)),
        MIXTURE: linking.mixtures,
        ON_KNOWN_ORBIT: np.array([item.on_known_orbit for item in linking.objects]),
    }
    sigmas = pd.DataFrame({"station": tracklets.table["station"], "sigma_arcsec": point_sigmas(tracklets) / ARCSEC})
    stated = StationErrors.stated(linking.errors.stations).stated_noise_arcsec(sigmas)
    flags = []
    for k, item in enumerate(linking.objects):
        misfit = table["rms_arcsec"].iat[k] / np.median(stated[list(item.members)])
        doubts = [_SPELLINGS.get(flag, flag) for flag in flags_of(item.orbit, item.p_value, misfit, linking.errors)]
        flags.append("; ".join([*(flag for flag, on in of_arcs.items() if on[k]), *doubts]))
    head = pd.DataFrame({"object": pd.Series(names, dtype=str), "tracklets": np.array([*map(len, groups)], dtype=int)})
    history = {
        "p_value": p_values,
        "first_utc": format_utc(tracklets.table["first_s"].to_numpy()[[group[0] for group in groups]]),
        "last_utc": format_utc(tracklets.table["last_s"].to_numpy()[[group[-1] for group in groups]]),
        "flags": pd.Series(flags, dtype=str),
        "follows": pd.Series(
            [names[manoeuvres.follows[k]] if k in manoeuvres.follows else "" for k in numbers], dtype=str
        ),
        "log_odds": np.round([item.log_odds for item in linking.objects], 1),
        "may_follow": pd.Series(["" if k is None else names[k] for k, _ in candidates], dtype=str),
        "may_follow_log_odds": np.round([odds for _, odds in candidates], 1),
        "checked": np.array([item.checked for item in linking.objects], dtype=bool),
    }
    history = pd.concat([pd.DataFrame(history), behaviour_columns(orbits)], axis=1)
    split = table.columns.get_loc("position_sigma_km") + 1
    parts = [head, table.iloc[:, :split], history, table.iloc[:, split:]]
    return pd.concat(parts, axis=1).sort_values("object", ignore_index=True)


def member_tables(
    tracklets: Tracklets, linking: Linking, names: Sequence[str], forces: ForceModel
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table of members, and that of the residuals of their points, without those rejected as outliers."""
    objects = linking.objects
    groups = [item.members for item in objects]
    order = np.argsort(np.array(names, dtype=str))
    members = np.array([k for number in order for k in groups[number]], dtype=int)
    misses: list[Floats] = [np.empty((0, 2))]
    for part in slices(len(order), _OBJECTS_TOGETHER):
        misses.append(_misses(linking.corrected.raw, [objects[number] for number in order[part]], forces))
    east, north = np.concatenate(misses).round(4).T
    times = tracklets.raw.rows[tracklets.raw.numbers_of(members), TIME]
    counts = tracklets.raw.counts[members]
    table = _described(tracklets, members)
    table.insert(1, "object", pd.Series([names[number] for number in order for _ in groups[number]], dtype=str))
    squares = np.bincount(np.arange(len(members)).repeat(counts), east**2 + north**2, len(members))
    points = table.loc[table.index.repeat(counts), ["tracklet", "object", "station"]].reset_index(drop=True)
    points = points.assign(time_utc=format_utc(times), dra_cosdec_arcsec=east, ddec_arcsec=north)
    columns = ["tracklet", "time_utc", "dra_cosdec_arcsec", "ddec_arcsec", "object", "station"]
    return table.assign(rms_arcsec=np.sqrt(squares / (2 * counts)).round(4)), points[columns]


def _misses(points: Points, objects: Sequence[LinkedObject], forces: ForceModel) -> Floats:
    """The residuals (n, 2) of the objects' points, in arcseconds."""
    numbers = [points.numbers_of(item.members) for item in objects]
    states = [
        Trajectory.fitted(item.orbit, forces, "auto").smoothed(points.rows[own, TIME])
        for item, own in zip(objects, numbers, strict=True)
    ]
    rows = points.rows[np.concatenate(numbers)]
    computed = apparent_directions(np.concatenate(states), rows[:, OBSERVER : OBSERVER + 3])
    return sky_residuals(rows[:, DIRECTION : DIRECTION + 3], computed) / ARCSEC


def unlinked_table(
    tracklets: Tracklets, linking: Linking, names: Sequence[str], earlier: pd.DataFrame | None
) -> pd.DataFrame:
    """Each tracklet in none of the groups, with the best group that was too small and the nearest object.

    A tracklet keeps the group that it has in `earlier`, unless it makes one with a new tracklet. It keeps its nearest
    object, if the two were not compared again.
    """
    free = np.setdiff1d(np.arange(len(tracklets)), [k for item in linking.objects for k in item.members])
    labels = tracklets.names
    best: dict[str, tuple[str, float]] = {}
    near: dict[str, tuple[str, float]] = {}
    if earlier is not None:
        best = _pairs(earlier, "group", "log_likelihood_ratio")
        near = _pairs(earlier, "nearest_object", "miss_arcsec")
    firsts = {names[track]: first for track, first in linking.manoeuvres.searched_from.items()}
    near = {labels[k]: pair for k in free if (pair := near.get(labels[k])) and k < firsts.get(pair[0], 0)}
    for track in sorted(linking.hints, key=lambda track: (track.score, track.members)):
        group = " + ".join(labels[list(track.members)]), round(track.score, 1)
        best.update((labels[k], group) for k in track.members)
    chosen = [best.get(name, ("", np.nan)) for name in labels[free]]
    near |= {labels[k]: (names[miss.track], miss.miss_rad / ARCSEC) for k, miss in linking.manoeuvres.nearest.items()}
    nearest = [near.get(name, ("", np.nan)) for name in labels[free]]
    return _described(tracklets, free).assign(
        reason=pd.Series(
            [linking.reasons.get(k, TOO_FEW if group else ALONE) for k, (group, _) in zip(free, chosen, strict=True)],
            dtype=str,
        ),
        group=pd.Series([group for group, _ in chosen], dtype=str),
        log_likelihood_ratio=np.array([score for _, score in chosen], dtype=float),
        nearest_object=pd.Series([name for name, _ in nearest], dtype=str),
        miss_arcsec=np.round([miss for _, miss in nearest], 1),
        candidates=pd.Series(["; ".join(names[n] for n in linking.candidates.get(k, ())) for k in free], dtype=str),
    )


def _pairs(unlinked: pd.DataFrame, text: str, number: str) -> dict[str, tuple[str, float]]:
    """The cells of two columns, by tracklet."""
    return {row[0]: (row[1], row[2]) for row in unlinked.reindex(columns=["tracklet", text, number]).to_numpy()}


def _described(tracklets: Tracklets, numbers: np.ndarray) -> pd.DataFrame:
    table = tracklets.table.iloc[numbers].reset_index(drop=True)
    return table[["tracklet", "station"]].assign(time_utc=format_utc(table["first_s"]), label=table["object"])
