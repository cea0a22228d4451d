import numpy as np
import pytest
from synthetic import SOLSTICE, observations, overhead, track

from orekit_iod.constants import DAY
from orekit_iod.core.time import format_utc, to_utc_day
from orekit_iod.pipelines.fit import fit
from orekit_iod.propagation import almanac, make_propagator


@pytest.fixture(scope="session")
def orbit():
    return overhead(SOLSTICE, e=0.02, amr=1.5)


@pytest.fixture(scope="session")
def nights(orbit):
    """Three tracklets on each of three nights."""
    starts = (np.arange(3)[:, None] * DAY + [-7000, 0, 8000]).ravel()
    return observations(*(track(orbit, f"T{k}", start, propagator="compiled") for k, start in enumerate(starts)))


@pytest.fixture(scope="session")
def fitted(nights):
    return fit(nights)


@pytest.fixture(scope="session")
def truth(orbit):
    return lambda times: make_propagator().propagate(orbit.epoch_s, orbit.state_si, orbit.amr_m2_kg, times)[0]


@pytest.fixture(scope="session")
def orbit_files(orbit, truth, tmp_path_factory):
    """The orbit in each format, from half a day before its epoch to three and a half after."""
    times = SOLSTICE + np.arange(-DAY / 2, 3.5 * DAY, 1800.0)
    states, utc = truth(times), format_utc(times)
    fixed = np.einsum("nji,nj->ni", almanac.itrf_to_gcrf(times), states[:, :3])
    head = "CREATION_DATE = 2024-01-01T00:00:00\nORIGINATOR = TEST\n"
    meta = "OBJECT_NAME = TARGET\nOBJECT_ID = 2024-001A\nCENTER_NAME = EARTH\nREF_FRAME = GCRF\nTIME_SYSTEM = UTC\n"
    oem = f"CCSDS_OEM_VERS = 2.0\n{head}META_START\n{meta}START_TIME = {utc[0]}\nSTOP_TIME = {utc[-1]}\nMETA_STOP\n"
    oem += "".join(f"{text} {' '.join(map(str, state / 1e3))}\n" for text, state in zip(utc, states, strict=True))
    opm = f"CCSDS_OPM_VERS = 2.0\n{head}{meta}EPOCH = {orbit.epoch_utc}\n"
    keys = ["X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT", "MASS", "SOLAR_RAD_AREA", "SOLAR_RAD_COEFF"]
    opm += "".join(f"{key} = {value}\n" for key, value in zip(keys, [*orbit.state_si / 1e3, 2, 2, 1.5], strict=True))
    rows = np.column_stack([*to_utc_day(times), fixed])
    body = "H9\n" + "".join("10 0 {:.0f} {:.5f} 0 {:.3f} {:.3f} {:.3f}\n".format(*row) for row in rows) + "99\n"
    second = "H2 2400101 1234 90001 2024 6 21 10 0 0 2024 6 25 9 30 0 1800 1 1 0 0 0"
    sp3 = [f"#cP2024  6 21 10  0 18.00000000 {len(times):7d} ORBIT IGS20 FIT TEST"]
    sp3 += ["## 2319 468018.00000000  1800.00000000 60482 0.4168750000000", "+    2   C01C02" + "  0" * 15]
    sp3 += ["+        " + "  0" * 17] * 4 + ["++       " + "  0" * 17] * 5
    sp3 += [f"%c M  cc {scale} ccc cccc cccc cccc cccc ccccc ccccc ccccc ccccc" for scale in ("GPS", "ccc")]
    sp3 += ["%f  1.2500000  1.025000000  0.00000000000  0.000000000000000"] * 2
    sp3 += ["%i    0    0    0    0      0      0      0      0         0"] * 2 + ["/* test"] * 4
    for text, position in zip(utc, fixed / 1e3, strict=True):
        sp3.append(f"*  {text[:16].translate(str.maketrans('-T:', '   '))} 18.00000000")  # GPS time
        sp3 += [f"PC0{k}" + "".join(f"{v:14.6f}" for v in [*position * sign, 0]) for k, sign in ((1, 1), (2, -1))]
    texts = {
        "oem": oem,
        "opm": opm,
        "cpf1": f"H1 CPF  1  TST 2024  6 21  0  1731 target\n{second}\n{body}",
        "cpf2": f"H1 CPF 2 TST 2024 6 21 0 173 1 target NONE\n{second} 1\n{body}",
        "sp3": "\n".join([*sp3, "EOF\n"]),
    }
    folder = tmp_path_factory.mktemp("references")
    for name, text in texts.items():
        (folder / name).write_text(text)
    return {name: folder / name for name in texts}
