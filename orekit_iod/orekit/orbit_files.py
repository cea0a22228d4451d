"""CPF, SP3, OEM and OPM files, parsed by Orekit and handed out as GCRF arrays."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from orekit_iod.constants import MU
from orekit_iod.core.arrays import Floats
from orekit_iod.core.errors import InputError
from orekit_iod.orekit.context import CONVENTIONS, DATA, GCRF, from_date
from orekit_iod.orekit.propagators import coordinate_numbers

# isort: split
from java.io import StringReader
from java.lang import RuntimeException
from org.orekit.data import DataSource
from org.orekit.files.ccsds.ndm import ParserBuilder
from org.orekit.files.ilrs import CPFParser
from org.orekit.files.sp3 import SP3Parser
from org.orekit.gnss import IGSUtils


@dataclass(frozen=True, eq=False)
class Segment:
    """Positions (n, 3) or states (n, 6) of the object that goes by `names`, of use from `start_s` to `stop_s`."""

    names: tuple[str, ...]
    times_s: Floats
    values_si: Floats
    start_s: float = -np.inf
    stop_s: float = np.inf
    amr_m2_kg: float = np.nan


def parse(kind: str, text: str, path: str) -> list[Segment]:
    """The segments of a file whose `kind` is CPF, SP3, OEM or OPM."""
    source = DataSource(kind, DataSource.ReaderOpener @ (lambda: StringReader(text)))
    try:
        return list(_PARSERS[kind](source))
    except InputError as error:
        raise InputError(error.cause, error.remedy, path) from None
    except RuntimeException as error:
        detail = " ".join(str(error.getMessage()).split())[:200] if "orekit" in type(error).__name__ else ""
        cause = f"this {kind} file is damaged or incomplete" + (f" ({detail})." if detail else ".")
        raise InputError(cause, "Fetch it again, or correct it.", path) from None


def _positions(names: tuple[str, ...], segment: Any, transforms: dict[float, Any]) -> Segment:
    """`transforms` keeps the frame's rotation at each time, which all satellites of a file share."""
    frame = segment.getFrame()
    rows = []
    for point in segment.getCoordinates():
        time_s = from_date(date := point.getDate())
        if time_s not in transforms:
            transforms[time_s] = frame.getStaticTransformTo(GCRF, date)
        position = transforms[time_s].transformPosition(point.getPosition())
        rows.append((time_s, position.getX(), position.getY(), position.getZ()))
    table = np.array(rows).reshape(-1, 4)
    return Segment(names, table[:, 0], table[:, 1:])


def _cpf(source: Any) -> Iterator[Segment]:
    file = CPFParser(MU, 10, CONVENTIONS, DATA.getTimeScales().getUTC(), DATA.getFrames()).parse(source)
    header = file.getHeader()
    names = str(header.getName()), str(header.getNoradId()), str(header.getIlrsSatelliteId())
    for ephemeris in file.getSatellites().values():
        yield _positions(names, ephemeris, {})


def _sp3(source: Any) -> Iterator[Segment]:
    transforms: dict[float, Any] = {}
    parser = SP3Parser(MU, 7, lambda name: IGSUtils.guessFrame(DATA.getFrames(), name), DATA.getTimeScales())
    for name, ephemeris in parser.parse(source).getSatellites().items():
        for segment in ephemeris.getSegments():
            yield _positions((str(name),), segment, transforms)


def _states(metadata: Any, points: Any, **more: float) -> Segment:
    if (centre := str(metadata.getCenter().getName())).upper() != "EARTH":
        raise InputError(f"this orbit is about {centre}.", "Give one whose CENTER_NAME is EARTH.")
    frame = metadata.getFrame()
    moved = (frame.getTransformTo(GCRF, point.getDate()).transformPVCoordinates(point) for point in points)
    states = np.array([coordinate_numbers(point) for point in moved]).reshape(-1, 6)
    times = np.array([from_date(point.getDate()) for point in points])
    return Segment((str(metadata.getObjectName() or ""), str(metadata.getObjectID() or "")), times, states, **more)


def _oem(source: Any) -> Iterator[Segment]:
    for segment in ParserBuilder(DATA).withMu(MU).buildOemParser().parseMessage(source).getSegments():
        span = {"start_s": from_date(segment.getStart()), "stop_s": from_date(segment.getStop())}
        yield _states(segment.getMetadata(), segment.getCoordinates(), **span)


def _opm(source: Any) -> Iterator[Segment]:
    file = ParserBuilder(DATA).withMu(MU).buildOpmParser().parseMessage(source)
    craft = file.getData().getSpacecraftParametersBlock()
    ratio = np.nan
    if craft is not None and craft.getMass() > 0:
        ratio = craft.getSolarRadArea() * craft.getSolarRadCoeff() / craft.getMass()
    yield _states(file.getMetadata(), [file.getPVCoordinates()], amr_m2_kg=ratio)


_PARSERS: dict[str, Callable[[Any], Iterator[Segment]]] = {"CPF": _cpf, "SP3": _sp3, "OEM": _oem, "OPM": _opm}
