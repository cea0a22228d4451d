"""Physical constants and unit factors."""

import math

MU = 3.986004415e14  # m³/s², as in the bundled EIGEN-6S field
EARTH_RADIUS = 6378137.0  # m, WGS84
LOWEST_PERIGEE = EARTH_RADIUS + 1e5  # m: below this nothing stays in orbit
EARTH_FLATTENING = 1 / 298.257223563
EARTH_RATE = 7.292115146706979e-5  # rad/s, of the Earth rotation angle
LIGHT_SPEED = 299792458.0  # m/s
AU = 149597870700.0  # m
SOLAR_PRESSURE = 4.56e-6  # N/m² at 1 au
OBLIQUITY = math.radians(23.439279)  # of the ecliptic at J2000
ECLIPTIC_POLE = (0.0, -math.sin(OBLIQUITY), math.cos(OBLIQUITY))  # in the GCRF
ARCSEC = math.pi / 648000
TURN = 2 * math.pi
DAY = 86400.0
SIDEREAL_DAY = TURN / EARTH_RATE  # s
GEO_RADIUS = (MU / EARTH_RATE**2) ** (1 / 3)  # m, of the two-body geostationary orbit
GEO_SPEED = GEO_RADIUS * EARTH_RATE  # m/s
