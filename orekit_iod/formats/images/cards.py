"""The cards that apply to one image of a FITS file: its own, and those that it inherits."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from orekit_iod.core.errors import InputError
from orekit_iod.formats.text.files import quoted


@dataclass(frozen=True)
class Card:
    """`text` is the value as written, without quotes. `rival` is that of a later card of the key, if it differs."""

    text: str
    comment: str
    inherited: bool = False
    rival: str | None = None

    @property
    def number(self) -> float | None:
        """The value, if it is a finite number or the text of one."""
        if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([ED][+-]?\d+)?", self.text, re.IGNORECASE):
            return None
        value = float(self.text.upper().replace("D", "E"))
        return value if math.isfinite(value) else None


class Cards:
    """A blank card counts as none, and a malformed one is a fault only once it is asked for."""

    def __init__(self, header: Any, primary: Any | None = None) -> None:
        self._cards = _by_key(header, inherited=False)
        if primary is not None and self.text("INHERIT").upper() not in ("F", "FALSE"):
            self._cards = _by_key(primary, inherited=True) | self._cards

    def __contains__(self, key: str) -> bool:
        return key in self._cards

    def __iter__(self) -> Iterator[str]:
        return iter(self._cards)

    def __getitem__(self, key: str) -> Card:
        card = self._cards[key]
        if card.rival is not None:
            cause = f"{key} is given twice, as {quoted(card.text)} and {quoted(card.rival)}."
            raise InputError(cause, "Remove the card that is wrong.")
        return card

    def is_own(self, key: str) -> bool:
        return key in self and not self._cards[key].inherited

    def text(self, key: str) -> str:
        return self[key].text if key in self else ""

    def number(self, key: str) -> float | None:
        return self[key].number if key in self else None

    def required_number(self, key: str, remedy: str) -> float:
        """The value of a card that must be a number if it is there; 0 if it is not."""
        value = self.number(key)
        if value is None and key in self:
            raise InputError(f"{key} is {quoted(self.text(key))}, which is not a number.", remedy)
        return value or 0.0


def _by_key(header: Any, *, inherited: bool) -> dict[str, Card]:
    cards: dict[str, Card] = {}
    for entry in header.cards:
        key = str(entry.keyword).upper()
        card = Card(*_text_and_comment(entry), inherited)
        if key in ("", "COMMENT", "HISTORY") or not card.text:
            continue
        first = cards.setdefault(key, card)
        if first.text != card.text and (first.number is None or first.number != card.number):
            cards[key] = Card(first.text, first.comment, inherited, card.text)
    return cards


def _text_and_comment(entry: Any) -> tuple[str, str]:
    from astropy.io.fits import VerifyError

    try:
        value = entry.value
    except (VerifyError, ValueError):
        try:
            entry.verify("silentfix+ignore")  # takes what stands there as text
            value = entry.value
        except (VerifyError, ValueError):
            return "unreadable", ""
    text = str(value).strip() if isinstance(value, str | int | float | complex) else ""
    try:
        return text, str(entry.comment).lower()
    except (VerifyError, ValueError):
        return text, ""
