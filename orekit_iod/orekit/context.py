"""Orekit's frames, bodies and dates, and conversions between its objects and arrays."""

from functools import cache
from typing import Any

import numpy as np

from orekit_iod.constants import EARTH_FLATTENING, EARTH_RADIUS, MU
from orekit_iod.core.arrays import Floats
from orekit_iod.orekit import runtime

runtime.start()

from org.hipparchus.geometry.euclidean.threed import Vector3D
from org.orekit.bodies import OneAxisEllipsoid
from org.orekit.data import DataContext
from org.orekit.frames import FramesFactory
from org.orekit.orbits import CartesianOrbit
from org.orekit.time import AbsoluteDate
from org.orekit.utils import IERSConventions, PVCoordinates

DATA = DataContext.getDefault()
GCRF = FramesFactory.getGCRF()
CONVENTIONS = IERSConventions.IERS_2010


@cache
def itrf() -> Any:
    return FramesFactory.getITRF(CONVENTIONS, True)


@cache
def earth() -> Any:
    return OneAxisEllipsoid(EARTH_RADIUS, EARTH_FLATTENING, itrf())


def to_date(time_s: float) -> Any:
    return AbsoluteDate.J2000_EPOCH.shiftedBy(float(time_s))


def from_date(date: Any) -> float:
    return float(date.durationFrom(AbsoluteDate.J2000_EPOCH))


def to_orbit(epoch_s: float, state: Floats) -> Any:
    x, y, z, vx, vy, vz = map(float, state)
    return CartesianOrbit(PVCoordinates(Vector3D(x, y, z), Vector3D(vx, vy, vz)), GCRF, to_date(epoch_s), MU)


def from_vector(vector: Any) -> Floats:
    return np.array(vector.toArray())


def from_coordinates(coordinates: Any) -> Floats:
    return np.concatenate([from_vector(coordinates.getPosition()), from_vector(coordinates.getVelocity())])
