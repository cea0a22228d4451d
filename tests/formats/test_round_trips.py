"""What we write, we read back; and so does Orekit."""

from datetime import datetime
from functools import partial
from unicodedata import normalize

import numpy as np
import pandas as pd
import pytest
from formats.night import SITE, assert_same, read, saved, table
from hypothesis import example, given, settings
from hypothesis import strategies as st
from jpype import JInt

from orekit_iod.core.observations import OBSERVER_COLUMNS, RATE_COLUMNS, Observations
from orekit_iod.core.station import Station
from orekit_iod.core.time import format_utc, parse_utc
from orekit_iod.formats.observations.ades_writer import ades_psv
from orekit_iod.formats.observations.files import observations_csv, observations_tdm, read_observations
from orekit_iod.formats.observations.stations import read_stations, stations_csv
from orekit_iod.formats.text.ccsds import ccsds_names, folded
from orekit_iod.formats.text.times import parse_times
from orekit_iod.formats.text.values import as_texts

AWKWARD = ["=1+1", "'=1", "../x", "@a", "-1", "007", "NA", "1e5", "#1", 'a,"b";c', "<a>&amp;", "COMMENT x", "tracklet"]
NAMES = st.sampled_from(AWKWARD) | st.text(st.characters(categories="LNPS"), min_size=1, max_size=8).map(
    partial(normalize, "NFC")
)
TIMES = st.floats(-3e8, 1.8e9) | st.floats(0, 2).map(parse_utc("2016-12-31T23:59:59.5").__add__)
POINTS = st.tuples(
    st.integers(0, 2), TIMES, st.floats(25, 360, exclude_max=True), st.floats(-90, 90), st.floats(0.01, 99)
)
WRITERS = {
    "psv": ades_psv,
    "csv": observations_csv,
    "kvn": observations_tdm,
    "xml": lambda found: observations_tdm(found, xml=True),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("trips")


@pytest.mark.parametrize("kind", WRITERS)
@given(
    points=st.lists(POINTS, min_size=1, max_size=6, unique_by=lambda point: round(point[1], 1)),
    names=st.lists(NAMES, min_size=5, max_size=5, unique=True),
)
def test_observations(kind, folder, points, names):
    frame = pd.DataFrame(points, columns=["tracklet", "time_s", "ra_deg", "dec_deg", "sigma_arcsec"])
    frame = frame.assign(tracklet=[names[index] for index in frame["tracklet"]], station=names[3], object=names[4])
    found = read(folder, WRITERS[kind](Observations(frame, {})), None, require_stations=False)
    found, expected = (Observations(rows.sort_values("time_s", ignore_index=True), {}) for rows in (found.table, frame))
    assert_same(found, expected, seconds=1e-6, arcsec={"csv": 0, "psv": 2e-6}.get(kind, 1e-6))
    sigmas = pytest.approx(expected.table["sigma_arcsec"].tolist(), rel=0, abs=1e-4 * (kind == "psv"))
    assert found.table["sigma_arcsec"].tolist() == sigmas


STATES = st.sampled_from(["corrected", "uncorrected"])
LIMITS = [(-90, 90), (-180, 360), (-500, 9000), (0.01, 99), (-9, 9)]


@given(
    st.lists(st.builds(Station, NAMES, *(st.floats(*pair) for pair in LIMITS), STATES, STATES), min_size=1, max_size=3)
)
def test_stations(folder, stations):
    stations = {station.name: station for station in stations}
    assert read_stations(saved(folder, stations_csv(stations))) == stations


@given(st.datetimes(datetime(1972, 1, 1), datetime(2100, 1, 1)), st.sampled_from(["%Y-%m-%d %X.%f", "%Y-%jT%X.%f"]))
def test_columns_of_times_agree_with_the_single_time(when, style):
    assert parse_times(as_texts([when.strftime(style)]))[0][0] == pytest.approx(parse_utc(when.isoformat()), abs=5e-7)


def test_a_formula_stays_text(tmp_path):
    assert "\n'=1+1," in observations_csv(read(tmp_path, table().replace("007", "=1+1")))


def test_rates_and_orbiting_observers(tmp_path):
    frame = read(tmp_path, table()).to_frame()
    frame[RATE_COLUMNS] = 15.0, -0.5, 0.01
    frame.loc[4:, ["station", "ra_deg", *OBSERVER_COLUMNS]] = "SBSS", 140.0, 7000.0, -1.5, 0.0
    first = read_observations(frame, SITE, orbiting=True)
    pd.testing.assert_frame_equal(
        read(tmp_path, observations_csv(first), orbiting=True).to_frame(), frame, check_like=True
    )


@pytest.mark.parametrize("kind", ["kvn", "xml"])
def test_orekit_reads_our_tdm(kind, tmp_path):
    ours = read(tmp_path, table())
    from orekit_iod.orekit.context import DATA, from_date

    # isort: split
    from org.orekit.data import DataSource
    from org.orekit.files.ccsds.ndm import ParserBuilder

    message = ParserBuilder(DATA).buildTdmParser().parseMessage(DataSource(str(saved(tmp_path, WRITERS[kind](ours)))))
    assert [segment.getMetadata().getTrackId() for segment in message.getSegments()] == ["007", "NA"]
    values = [value for segment in message.getSegments() for value in segment.getData().getObservations()]
    angles = np.degrees([value.getMeasurement() for value in values]).reshape(-1, 2)
    assert angles == pytest.approx(ours.table[["ra_deg", "dec_deg"]].to_numpy(), abs=1e-9)
    assert format_utc([from_date(value.getEpoch()) for value in values[::2]]) == ours.to_frame()["time_utc"].tolist()


ALIKE = ["Türksat_1B [DEB]", "Turksat 1B (DEB)", "turksat  1b (deb)", "Спутник", "Спутнік", "_", "a\nb", "Ж" * 300]


@pytest.mark.parametrize("kind", ["kvn", "xml"])
@settings(max_examples=10)
@example(names=ALIKE)
@given(names=st.lists(NAMES, min_size=8, max_size=8, unique=True))
def test_any_names_reach_orekit_in_ascii_and_distinct(kind, folder, names):
    site = Station("Höhe_2 [N]", 46.9, 7.5, 950)
    ours = Observations(read(folder, table()).table.assign(tracklet=names, object=names, station=site.name), {})
    text = WRITERS[kind](ours)
    assert text.isascii() and max(map(len, text.splitlines())) <= 254
    assert_same(read(folder, text, site), ours)
    from orekit_iod.orekit.context import DATA

    # isort: split
    from org.orekit.data import DataSource
    from org.orekit.files.ccsds.ndm import ParserBuilder

    message = ParserBuilder(DATA).buildTdmParser().parseMessage(DataSource(str(saved(folder, text))))
    labels = [folded(str(segment.getMetadata().getParticipants()[JInt(2)])) for segment in message.getSegments()]
    assert labels == [folded(ccsds_names([*names, site.name, "UNKNOWN"])[name]) for name in names]
    assert len(set(labels)) == 8


def test_a_name_that_needs_no_change_keeps_its_value():
    assert list(map(ccsds_names(ALIKE[:2]).get, ALIKE[:2])) == ["Turksat_1B (DEB)~2", "Turksat 1B (DEB)"]
