"""How a simulated quantity varies from one object or tracklet to the next."""

import math
import re
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from orekit_iod.core.errors import InputError

Distribution: TypeAlias = float | str | Callable[[np.random.Generator], float]
"""A number, a function of a random generator, or text: `2..3` (uniform), `log:1..30` (uniform in the logarithm),
or a mixture of these with weights, such as `0.02@9,log:1..30@1`."""

_NUMBER = r"([+-]?(?:\d+(?:\.\d+)?|\.\d+)(?:e[+-]?\d+)?)"
_PART = re.compile(rf"(log:)?{_NUMBER}(?:\.\.{_NUMBER})?(?:@{_NUMBER})?", re.ASCII | re.IGNORECASE)


def require_within(name: str, value: float, least: float, most: float) -> float:
    if not least <= value <= most:
        raise InputError(f"{name} cannot be {value:g}.", f"Give a value from {least:g} to {most:g}.")
    return value


def sampler(name: str, given: Distribution, least: float, most: float) -> Callable[[np.random.Generator], float]:
    """A function that draws one value. The distribution must keep between `least` and `most`."""
    if callable(given):
        return lambda random: require_within(name, float(given(random)), least, most)
    parts = [_parse(name, text, least, most) for text in str(given).replace(" ", "").split(",")]
    edges = np.cumsum([weight for *_, weight in parts])

    def draw(random: np.random.Generator) -> float:
        choice, fraction = random.random(2).tolist()
        logarithmic, low, high, _ = parts[np.searchsorted(edges, choice * edges[-1])]
        return low * (high / low) ** fraction if logarithmic else low + (high - low) * fraction

    return draw


def _parse(name: str, text: str, least: float, most: float) -> tuple[bool, float, float, float]:
    if match := _PART.fullmatch(text):
        logarithmic = bool(match[1])
        weight = float(match[4] or 1)
        low, high = (require_within(name, float(end), least, most) for end in (match[2], match[3] or match[2]))
        if low <= high and 0 < weight < math.inf and (low > 0 or not logarithmic):
            return logarithmic, low, high, weight
    raise InputError(
        f'"{text}" is no distribution of {name}.',
        "Give a number, LOW..HIGH, log:LOW..HIGH above zero, or several of them with weights: 0.02@9,log:1..30@1",
    )
