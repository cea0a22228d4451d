"""Tables that Astropy writes mean to us what they mean to it."""

import io

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import FK5, SkyCoord
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time
from astropy.utils import iers
from formats.night import POINTS, SITE, assert_same, read, saved, table

from orekit_iod.core.errors import InputError
from orekit_iod.formats.observations.stations import read_stations

iers.conf.auto_download = False
NAMES, WHEN, RA, DEC = zip(*POINTS, strict=True)
TIMES = Time(list(WHEN), precision=6)
SKY = SkyCoord(RA * u.deg, DEC * u.deg)
NO_ANGLES = {"ra": None, "dec": None}


def ecsv(meta=None, options=None, **changes):
    columns = {"tracklet": NAMES, "time": TIMES, "ra": SKY.ra, "dec": SKY.dec, "station": [SITE.name] * 8} | changes
    text = io.StringIO()
    kept = {name: column for name, column in columns.items() if column is not None}
    Table(kept, meta=meta).write(text, format="ascii.ecsv", **(options or {}))
    return text.getvalue()


def styled(scale, style):
    return getattr(TIMES, scale).replicate(format=style)


SAME = {
    **{scale: {"time": styled(scale, "isot")} for scale in ("tt", "tai", "tdb", "tcb", "tcg")},
    **{style: {"time": styled("tt", style)} for style in ("iso", "yday", "mjd", "unix", "unix_tai", "gps", "cxcsec")},
    **{unit: {"ra": SKY.ra.to(unit), "dec": SKY.dec.to(unit)} for unit in ("rad", "arcsec", "mas", "hourangle")},
    "two parts": {"time": styled("tai", "jyear"), "options": {"serialize_method": {"time": "jd1_jd2"}}},
    "any name": {"time": None, "mid exposure": styled("tt", "isot"), "options": {"delimiter": ","}},
    "scale in the meta": {"time": TIMES.tt.isot, "meta": {"TIMESYS": "TT"}},
    "idle meta": {"meta": {"scale": 1.2, "frame": "m31.fits", "notes": ["ra dec time"] * 600}, "flux": [1] * 8 * u.Jy},
    "SkyCoord": {**NO_ANGLES, "place": SKY},
    "its obstime": {**NO_ANGLES, "time": None, "place": SkyCoord(SKY, obstime=styled("tai", "isot"))},
}
REFUSED = {
    'unit "km"': {"dec": DEC * u.km},
    "contradicts": {"dec": None, "dec_deg": SKY.dec.to("rad")},
    'timesys "TT"': {"time": None, "time_utc": TIMES.isot, "meta": {"timesys": "TT"}},
    'scale "local"': {"time": Time(TIMES.isot, scale="local")},
    'format "decimalyear"': {"time": styled("utc", "decimalyear")},
    "TimeDelta": {"time": TIMES - TIMES[0]},
    "mjdref": {"time": TIMES.mjd, "meta": {"MJDREF": 0.5}},
    'frame "fk4"': {**NO_ANGLES, "place": SKY.fk4},
    "pressure": {**NO_ANGLES, "place": SkyCoord(RA * u.deg, [30] * 8 * u.deg, frame="altaz", pressure=1 * u.bar)},
    'two columns "a.ra" and "b.ra"': {**NO_ANGLES, "a": SKY, "b": SKY},
}


@pytest.mark.parametrize("form", SAME)
def test_a_declaration_is_applied(form, tmp_path):
    found = read(tmp_path, ecsv(**SAME[form]))
    assert_same(found, read(tmp_path, table()), seconds=2e-4 if form in ("tdb", "tcb") else 2e-6)
    assert found.notes == ()


def test_an_equinox_is_precessed(tmp_path):
    old = SKY.transform_to(FK5(equinox="J1975"))
    for text in (ecsv(**NO_ANGLES, place=old), ecsv({"EQUINOX": 1975.0}, ra=old.ra, dec=old.dec)):
        assert_same(read(tmp_path, text), read(tmp_path, table()), arcsec=0.05)


@pytest.mark.parametrize("message", REFUSED)
def test_or_refused_by_name(message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, ecsv(**REFUSED[message]))


@pytest.mark.parametrize("method", ["null_value", "data_mask"])
def test_errors_magnitudes_and_masks(method, tmp_path):
    mag = MaskedColumn([14.5] * 8, mask=[True] + [False] * 7, unit="mag")
    found = read(tmp_path, ecsv(options={"serialize_method": {"mag": method}}, sigma=[300] * 8 * u.mas, mag=mag)).table
    np.testing.assert_array_equal(found["mag"], mag.filled(np.nan))
    assert found["sigma_arcsec"].tolist() == pytest.approx([0.3] * 8)


def test_a_station_list(tmp_path):
    row = {"station": ["A"], "lat": [0.5] * u.rad, "lon": [1] * u.hourangle, "height": [2] * u.km}
    QTable(row).write(tmp_path / "sites.ecsv")
    (site,) = read_stations(tmp_path / "sites.ecsv").values()
    assert (site.lat_deg, site.lon_deg, site.alt_m) == pytest.approx((np.degrees(0.5), 15, 2000))


def test_a_header_runs_no_code_and_expands_no_alias(tmp_path):
    laughs = "".join(f"# k{n + 1}: &k{n + 1} [{f'*k{n}, ' * 9}]\n" for n in range(40))
    code = f"# k0: &k0 !!python/object/apply:os.remove ['{saved(tmp_path, 'x', 'kept')}']\n"
    assert len(read(tmp_path, ecsv().replace("# schema", code + laughs + "# schema")).table) == 8
    assert (tmp_path / "kept").exists()
