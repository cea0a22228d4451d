"""One Keplerian orbit as SP3, CPF, OEM and OPM text. Its frames are ERFA's, so they owe nothing to Orekit."""

from datetime import datetime, timedelta

import erfa
import numpy as np

from orekit_iod.constants import DAY, MU
from orekit_iod.core.orbit import cartesian_states, keplerian_elements
from orekit_iod.core.time import parse_utc
from orekit_iod.products.sources import read_references
from orekit_iod.propagation import almanac

START = datetime(2024, 6, 21, 10)
T0 = parse_utc(START.isoformat())
STEP = 900.0
SECONDS = np.arange(30) * STEP
ELEMENTS = np.array([42164e3, 0.02, 0.2, 1.0, 2.0, 3.0])
BETWEEN = SECONDS[:-1] + 400


def kepler(seconds, elements=ELEMENTS):
    return cartesian_states(elements + np.outer(seconds, [0, 0, 0, 0, 0, np.sqrt(MU / elements[0] ** 3)]))


def burned(seconds, at_s=14.5 * STEP):
    """The orbit with a burn of 5 m/s."""
    after = keplerian_elements(kepler([at_s]) + np.array([0, 0, 0, 3, 0, 4]))[0]
    return np.where((seconds < at_s)[:, None], kepler(seconds), kepler(seconds - at_s, after))


def axes(frame, time_s):
    """The matrix from the GCRF to a frame."""
    date = 2451545.0, time_s / DAY
    if frame == "ITRF":
        return almanac.itrf_to_gcrf(np.array([time_s]))[0].T
    if frame == "TEME":
        return erfa.rz(erfa.ee06a(*date), erfa.pnm06a(*date))
    others = {"GCRF": np.eye(3), "EME2000": erfa.bp06(*date)[0], "MOD": erfa.pmat06(*date), "CIRF": erfa.c2i06a(*date)}
    return others.get(frame, erfa.pnm06a(*date))


def states_in(frame, seconds, path=kepler, epoch_s=None, t0=T0):
    rows = []
    for second, state in zip(seconds, path(seconds), strict=True):
        before, now, after = (axes(frame, epoch_s or t0 + second + shift) for shift in (-1, 0, 1))
        rows.append([*now @ state[:3], *(now @ state[3:] + (after - before) / 2 @ state[:3])])
    return np.array(rows)


def sp3(seconds=SECONDS, frame="ITRF", label="ORBIT IGS20 FIT TEST", system="GPS", ahead_s=18, path=kepler, flags=()):
    clocks = [START + timedelta(seconds=second + ahead_s) for second in seconds]
    epochs = [f"{c.year} {c.month:2d} {c.day:2d} {c.hour:2d} {c.minute:2d} {c.second:11.8f}" for c in clocks]
    lines = [f"#dP{epochs[0]} {len(epochs):7d} {label}", "## 2319 468018.00000000   900.00000000 60482 0.4168750000000"]
    lines += ["+    1   C01" + "  0" * 16] + ["+        " + "  0" * 17] * 4 + ["++       " + "  0" * 17] * 5
    lines += [f"%c M  cc {name} ccc cccc cccc cccc cccc ccccc ccccc ccccc ccccc" for name in (system, "ccc")]
    lines += ["%f  1.2500000  1.025000000  0.00000000000  0.000000000000000"] * 2
    lines += ["%i    0    0    0    0      0      0      0      0         0"] * 2 + ["/* test"] * 4
    for second, epoch, state in zip(seconds, epochs, states_in(frame, seconds, path) / 1e3, strict=True):
        record = "PC01" + "".join(f"{value:14.6f}" for value in [*state[:3], 999999.999999])
        lines += [f"*  {epoch}", record.ljust(78) + "M" if second / STEP in flags else record]
    return "\n".join([*lines, "EOF\n"])


def cpf(seconds=SECONDS, frame="ITRF", number=0):
    lines = ["H1 CPF 2 TST 2024 6 21 0 173 1 target NONE"]
    lines += [f"H2 2400101 1234 90001 2024 6 21 10 0 0 2024 6 21 17 15 0 900 1 1 {number} 0 0 1", "H9"]
    for second, state in zip(seconds, states_in(frame, seconds), strict=True):
        lines.append("10 0 60482 {:.5f} 0 {:.3f} {:.3f} {:.3f}".format(36000 + second, *state[:3]))
    return "\n".join([*lines, "99\n"])


def _opening(kind, keys):
    keys = {"OBJECT_NAME": "TARGET", "OBJECT_ID": "2024-001A", "CENTER_NAME": "EARTH", "REF_FRAME": "GCRF"} | keys
    metadata = "".join(f"{key} = {value}\n" for key, value in ({"TIME_SYSTEM": "UTC"} | keys).items())
    head = f"CCSDS_{kind}_VERS = 2.0\nCREATION_DATE = 2024-01-01T00:00:00\nORIGINATOR = TEST\n"
    return head + (f"META_START\n{metadata}META_STOP\n" if kind == "OEM" else metadata)


def stamp(seconds):
    return (START + timedelta(seconds=float(seconds))).isoformat()


def oem(seconds=SECONDS, frame="GCRF", epoch_s=None, ahead_s=0, path=kepler, **keys):
    stamps = [stamp(second + ahead_s) for second in seconds]
    states = states_in(frame, seconds, path, epoch_s) / 1e3
    rows = [" ".join([text, *map("{:.10f}".format, state)]) + "\n" for text, state in zip(stamps, states, strict=True)]
    return _opening("OEM", {"START_TIME": stamps[0], "STOP_TIME": stamps[-1]} | keys) + "".join(rows)


def opm(frame="GCRF", epoch_s=None, **keys):
    state = states_in(frame, np.zeros(1), epoch_s=epoch_s)[0] / 1e3
    lines = [f"{key} = {value:.10f}\n" for key, value in zip(STATE_KEYS, state, strict=True)]
    return _opening("OPM", keys) + f"EPOCH = {stamp(0)}\n" + "".join(lines)


STATE_KEYS = ["X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"]


def as_xml(text):
    """An OEM of one segment."""
    lines = text.splitlines()
    stop = lines.index("META_STOP")
    metadata = "".join("<{0}>{1}</{0}>\n".format(*line.split(" = ")) for line in lines[4:stop])
    rows = (zip(["EPOCH", *STATE_KEYS], line.split(), strict=True) for line in lines[stop + 1 :])
    data = "".join("<stateVector>" + "".join(f"<{k}>{v}</{k}>" for k, v in row) + "</stateVector>\n" for row in rows)
    segment = f"<segment><metadata>\n{metadata}</metadata><data>\n{data}</data></segment>"
    return f'<oem id="CCSDS_OEM_VERS" version="2.0">\n<header/><body>{segment}</body></oem>\n'


def references(folder, *texts):
    paths = [folder / f"orbit{index}" for index in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_references(paths).objects


def miss_m(reference, seconds=BETWEEN, path=kepler, t0=T0):
    return np.linalg.norm(reference.states(t0 + seconds)[:, :3] - path(seconds)[:, :3], axis=1).max()
