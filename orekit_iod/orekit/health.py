"""Which Java and which data are in use, and the dates that the data cover."""

import math
import time
from dataclasses import dataclass
from importlib import metadata

from orekit_iod.constants import DAY
from orekit_iod.core.errors import InputError
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.memory import MB, limits_in_words
from orekit_iod.core.time import format_date, leap_seconds
from orekit_iod.orekit import bundle, samples, store
from orekit_iod.orekit.context import DATA, GCRF, from_date, loaded_files, to_date

# isort: split
from java.lang import Runtime, System
from org.orekit.errors import OrekitException

_J2000_UNIX_S = 946728000
_SOON_S = 60 * DAY
_YEAR_S = 365.25 * DAY
_REFRESH = "Update it with: pip install -U astropy-iers-data"


@dataclass(frozen=True)
class Finding:
    """One line of the check-up. `advice` is set where something is amiss, and `fatal` if nothing can run."""

    subject: str
    state: str
    advice: str = ""
    fatal: bool = False


def findings() -> list[Finding]:
    now_s = time.time() - _J2000_UNIX_S
    java = "{} {}, in {}".format(*map(System.getProperty, ("java.vm.name", "java.version", "java.home")))
    found = [
        Finding("Java", java),
        Finding("Orekit", f"orekit-jpype {metadata.version('orekit-jpype')}"),
        Finding("Data", str(bundle.data_folder())),
        Finding("Cache", str(store.folder())),
    ]
    if limits := limits_in_words():
        heap_mb = Runtime.getRuntime().maxMemory() // MB
        found.append(Finding("Memory limit", f"{limits}, of which Java's heap may take {heap_mb} MB"))
    checks = {"Leap seconds": _leaps, "Earth orientation": _orientation, "Sun and Moon": _bodies, "Gravity": _gravity}
    for subject, check in checks.items():
        try:
            found.append(Finding(subject, *check(now_s)))
        except (OrekitException, InputError) as error:
            cause = error.cause if isinstance(error, InputError) else str(error.getMessage())
            found.append(Finding(subject, f"missing ({cause})", "Give a complete Orekit bundle, or use ours.", True))
    return [*found, Finding("Files read", ", ".join(sorted(loaded_files())) or "none")]


def _leaps(now_s: float) -> tuple[str, str]:
    last = DATA.getTimeScales().getUTC().getUTCTAIOffsets()[-1]
    offset = int(last.getOffset(last.getValidityStart()).toDouble())
    state = f"TAI-UTC is {offset} s from {format_date(from_date(last.getValidityStart()) + 1)}"
    theirs = int(leap_seconds()[1][-1])
    return state, "" if theirs == offset else f"astropy-iers-data says {theirs} s. Update whichever is older."


def _orientation(now_s: float) -> tuple[str, str]:
    first, last = samples.earth_orientation_span()
    if first > last:
        return "none", "Stations may be 400 m out. Add finals2000A.all to the bundle."
    state = f"{format_date(first)} to {format_date(last)}, the last year or so of it predicted"
    if last > now_s + _SOON_S:
        return state, ""
    return state, f"It {'has run' if last < now_s else 'will soon run'} out. {_REFRESH}"


def _bodies(now_s: float) -> tuple[str, str]:
    def known(time_s: float) -> bool:
        try:
            return DATA.getCelestialBodies().getMoon().getPosition(to_date(time_s), GCRF) is not None
        except OrekitException:
            return False

    def edge(inside: float, outside: float) -> float:
        while not math.isclose(inside, outside, abs_tol=DAY):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if known(middle) else (inside, middle)
        return inside

    samples.body_parameters()
    inside = next((time_s for time_s in (now_s, 20 * _YEAR_S, 0.0) if known(time_s)), None)
    if inside is None:
        raise InputError("no ephemeris for this century")
    first = edge(inside, -50 * _YEAR_S)
    last = edge(inside, 200 * _YEAR_S)
    return f"{format_date(first)} to {format_date(last)}", "" if inside == now_s else "That leaves out today."


def _gravity(now_s: float) -> tuple[str, str]:
    field = DATA.getGravityFields().getNormalizedProvider(2, 2)
    degree = ForceModel.precise().degree
    try:
        samples.gravity_provider(degree, degree)
    except InputError:
        return f"less than degree {degree}", "The precise force preset needs more."
    return f"to degree {degree} at least, {str(field.getTideSystem()).lower().replace('_', ' ')}", ""
