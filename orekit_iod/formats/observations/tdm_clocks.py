"""The clock biases and drifts that a tracking data message gives for its stations (503.0-B-2, 3.5.6)."""

from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from orekit_iod.constants import DAY
from orekit_iod.core.errors import InputError
from orekit_iod.formats.observations.tdm_segments import CLOCKS, Segment
from orekit_iod.formats.text.ccsds import folded
from orekit_iod.formats.text.files import quoted
from orekit_iod.formats.text.values import parse_number

REMEDY = "Give it a segment of its own, with the station of the angles as PARTICIPANT_1 and UTC as PARTICIPANT_2."


@dataclass
class Clock:
    """True time minus a station's, as (`time_s`, value) in order. Each value holds until the next."""

    line: int
    biases: list[tuple[float, float]] = field(default_factory=list)
    drifts: list[tuple[float, float]] = field(default_factory=list)
    used: bool = False

    def correction_s(self, times_s: list[float]) -> list[float]:
        """The latest bias, or the first, and the drift since that bias's time."""
        self.used = True
        biases = self.biases or [(self.drifts[0][0], 0.0)]
        starts, values = np.array([biases[max(bisect_right(biases, (time, np.inf)) - 1, 0)] for time in times_s]).T
        return list(values + self._drifted(np.array(times_s)) - self._drifted(starts))

    def _drifted(self, times_s: np.ndarray) -> np.ndarray:
        starts, rates = np.array(self.drifts or [(0.0, 0.0)]).T
        totals = np.append(0.0, np.cumsum(rates[:-1] * np.diff(starts)))
        latest = np.maximum(np.searchsorted(starts, times_s, side="right") - 1, 0)
        return totals[latest] + rates[latest] * (times_s - starts[latest])


def add_clock(clocks: dict[str, Clock], segment: Segment, times: Mapping[str, float]) -> None:
    """Take in the clock data of one segment, under the folded name of its station. A fault spoils the whole file."""
    if not segment.holds(CLOCKS):
        return
    rows = [row for row in segment.values if row[1] in CLOCKS and parse_number(row[3]) != 0]
    names = segment.participants()
    reference = {"UTC", segment.word("TIME_SYSTEM")}
    first, second = (folded(names.get(index, "UTC")) for index in "12")
    if (first in reference) == (second in reference):
        if rows:
            cause = f"this {rows[0][1]} compares {quoted(first)} with {quoted(second)}, so which is right is unknown."
            raise InputError(cause, REMEDY, line=rows[0][0])
        return
    station, sign = (first, 1) if second in reference else (second, -1)
    clock = clocks.setdefault(station, Clock(segment.line))
    for line, key, tag, text in segment.values:
        if key in CLOCKS:
            time_s = times.get(tag, np.nan)
            value = parse_number(text)
            if np.isnan(time_s) or not abs(value) < (DAY if key == "CLOCK_BIAS" else 1):
                cause = f"{key} is {quoted(f'{tag} {text}')}."
                raise InputError(cause, f"Write it like: {key} = 2025-09-12T21:30:00 0.0004", line=line)
            (clock.biases if key == "CLOCK_BIAS" else clock.drifts).append((time_s, sign * value))
    clock.biases.sort()
    clock.drifts.sort()
