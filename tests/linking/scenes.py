"""Small surveys whose tracklets are named for their objects: `kept/2a` is the first of `kept` on night 2."""

from functools import cache

import numpy as np
import synthetic
from synthetic import SOLSTICE, overhead

from orekit_iod.constants import DAY
from orekit_iod.core.orbit import Orbit
from orekit_iod.propagation import make_propagator

OBJECTS = {
    # Three satellites in one slot, some 20 km apart.
    "kept": overhead(SOLSTICE, e=0.0002, i_deg=0.05),
    "twin": overhead(SOLSTICE + 4, e=0.0003, i_deg=0.06, anomaly=3.0),
    "triplet": overhead(SOLSTICE - 5, e=0.0001, i_deg=0.04, anomaly=5.0, latitude=1.0),
    "drifter": overhead(SOLSTICE + 900, a_km=42450, e=0.004, i_deg=12),
    "foil": overhead(SOLSTICE - 1500, a_km=41800, e=0.2, i_deg=8, anomaly=2.0, amr=30),
}


def visits(name, orbit, nights, hours=(0.0, 2.5), propagator="compiled", **options):
    """Tracklets at these hours of each night, a little later each night and for each object."""
    late = sum(name.encode()) % 11 * 200
    return [
        synthetic.track(
            orbit,
            f"{name}/{night}{'abcdef'[k]}",
            night * (DAY + 700) + hour * 3600 + late,
            propagator=propagator,
            **options,
        )
        for night in nights
        for k, hour in enumerate(hours)
    ]


@cache
def survey(*nights):
    """All the objects on these nights, with a stray tracklet each night."""
    tracks = [track for name, orbit in OBJECTS.items() for track in visits(name, orbit, nights)]
    for night in nights:
        tracks += visits(f"stray{night}", overhead(SOLSTICE + 300 * night, e=0.05, i_deg=2 + night), [night], [1.0])
    return synthetic.observations(*tracks)


def objects_of(result):
    """For each catalogued object, the true names of its tracklets."""
    truth = result.members["tracklet"].str.partition("/")[0]
    return {name: sorted(names) for name, names in truth.groupby(result.members["object"])}


def name_of(result, true_name):
    return next(name for name, names in objects_of(result).items() if true_name in names)


def kicked(orbit, after_s, along_m_s=0.0, north_m_s=0.0):
    """The orbit after an impulse, carried back to the same epoch."""
    move = make_propagator().propagate
    state = move(orbit.epoch_s, orbit.state_si, orbit.amr_m2_kg, orbit.epoch_s + after_s)[0, 0]
    state[3:] += along_m_s * state[3:] / np.linalg.norm(state[3:]) + [0, 0, north_m_s]
    return Orbit(
        orbit.epoch_s, move(orbit.epoch_s + after_s, state, orbit.amr_m2_kg, orbit.epoch_s)[0, 0], orbit.amr_m2_kg
    )


def write(observations, folder, name="night.csv"):
    """The arguments of a command that reads these observations."""
    observations.to_frame().to_csv(folder / name, index=False)
    (folder / "sites.csv").write_text("station,lat_deg,lon_deg,alt_m\nZIMMERWALD,46.8772,7.4652,951\n")
    return [str(folder / name), "--stations", str(folder / "sites.csv")]
