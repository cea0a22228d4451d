from dataclasses import dataclass

import numpy as np
import pytest

from orekit_iod.constants import MU
from orekit_iod.core.angles import sky_axes
from orekit_iod.core.orbit import Orbit
from orekit_iod.core.station import Station
from orekit_iod.core.time import parse_utc
from orekit_iod.imaging.simulation import observe, simulate_frame
from orekit_iod.propagation import almanac

pytest.importorskip("astropy")


@dataclass(frozen=True)
class Scene:
    """An inclined geosynchronous object, an hour after its tracklet."""

    station = Station("HOME", 46.9, 7.5, 950.0)
    start = "2025-03-20T23:00:00"

    @property
    def orbit(self):
        epoch = parse_utc(self.start)
        up = almanac.station_states(self.station, epoch)[:3] * [1, 1, 0]
        up /= np.linalg.norm(up)
        east, north = sky_axes(up)
        state = np.append(42164e3 * up, np.sqrt(MU / 42164e3) * (0.99 * east + 0.12 * north))
        return Orbit(epoch, state, 0.02, np.diag([2e4] * 3 + [1.0] * 3 + [0.0]) ** 2)

    def tracklet(self, hours=1.0, station=None, seed=0):
        times = parse_utc(self.start) - 3600 * hours + np.arange(6) * 25.0
        return observe(self.orbit, station or self.station, times, seed)

    def frame(self, orbit=None, station=None, **options):
        options = {"exposure_s": 12.0, "field_deg": 0.2, "size_px": 256, "offset_px": (20.3, -11.6), **options}
        return simulate_frame(orbit or self.orbit, station or self.station, self.start, **options)


@pytest.fixture(scope="session")
def scene():
    return Scene()
