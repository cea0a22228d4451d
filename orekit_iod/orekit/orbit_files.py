"""Orekit's parsers of CPF, OEM and OPM. They give times, and numbers in SI units on the file's own axes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from orekit_iod.constants import MU
from orekit_iod.core.arrays import Floats
from orekit_iod.core.errors import InputError
from orekit_iod.orekit.context import CONVENTIONS, DATA, from_date
from orekit_iod.orekit.propagators import coordinate_numbers

# isort: split
from java.io import StringReader
from java.lang import RuntimeException
from org.orekit.data import DataSource
from org.orekit.files.ccsds.ndm import ParserBuilder
from org.orekit.files.ilrs import CPFParser

_CPF_SAMPLES = 10  # for Orekit's interpolation, which is not used


@dataclass(frozen=True, eq=False)
class Message:
    """An OPM, or one segment of an OEM. Each row of `burns` is the middle of one in time, and its three components."""

    times_s: Floats
    states_si: Floats
    frame_epoch_s: float | None
    span_s: tuple[float, float] = (-np.inf, np.inf)
    amr_m2_kg: float = np.nan
    burns: tuple[tuple[float, float, float, float], ...] = ()


def cpf_records(text: str) -> Floats:
    """Rows of `time_s`, position and leap second flag. Orekit takes every time tag as UTC, whatever its flag."""
    parser = CPFParser(MU, _CPF_SAMPLES, CONVENTIONS, DATA.getTimeScales().getUTC(), DATA.getFrames())
    with _refusing():
        tables = parser.parse(_source(text)).getSatellites().values()
        points = [point for table in tables for point in table.getCoordinates()]
        rows = [[from_date(p.getDate()), *_components(p.getPosition()), p.getLeap()] for p in points]
    return np.array(rows, dtype=float).reshape(-1, 5)


def oem_segment(text: str) -> Message:
    with _refusing():
        (segment,) = _builder().buildOemParser().parseMessage(_source(text)).getSegments()
        span = from_date(segment.getStart()), from_date(segment.getStop())
        return _message(segment.getMetadata(), segment.getCoordinates(), span_s=span)


def opm(text: str) -> Message:
    with _refusing():
        # A manoeuvre makes Orekit ask for a mass, though nothing here depends on it.
        file = _builder().withDefaultMass(1.0).buildOpmParser().parseMessage(_source(text))
        craft = file.getData().getSpacecraftParametersBlock()
        ratio = np.nan
        if craft is not None and craft.getMass() > 0:
            ratio = float(craft.getSolarRadArea()) * float(craft.getSolarRadCoeff()) / float(craft.getMass())
        burns = tuple(
            (from_date(burn.getEpochIgnition()) + burn.getDuration() / 2, *_components(burn.getDV()))
            for burn in file.getManeuvers()
        )
        return _message(file.getMetadata(), [file.getPVCoordinates()], amr_m2_kg=ratio, burns=burns)


def _builder() -> Any:
    return ParserBuilder(DATA).withConventions(CONVENTIONS).withMu(MU)


def _source(text: str) -> Any:
    return DataSource("it", DataSource.ReaderOpener @ (lambda: StringReader(text)))


def _components(vector: Any) -> tuple[float, float, float]:
    return vector.getX(), vector.getY(), vector.getZ()


def _message(metadata: Any, points: Any, **more: Any) -> Message:
    epoch = metadata.getFrameEpoch()
    times = np.array([from_date(point.getDate()) for point in points])
    states = np.array([coordinate_numbers(point) for point in points]).reshape(-1, 6)
    return Message(times, states, None if epoch is None else from_date(epoch), **more)


@contextmanager
def _refusing() -> Iterator[None]:
    """Java's errors as ours. Only Orekit's own have words that a user can act on."""
    try:
        yield
    except RuntimeException as error:
        detail = " ".join(str(error.getMessage()).split())[:200] if "orekit" in type(error).__name__ else ""
        raise InputError(detail) from None
