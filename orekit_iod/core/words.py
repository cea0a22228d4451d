"""Wording that summaries and messages share."""

from collections.abc import Iterable


def counted(count: int, noun: str) -> str:
    """Such as '1 tracklet' and '2,392 points'."""
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def listing(names: Iterable[str], most: int = 12) -> str:
    """Such as 'A, B, C and 17 more'. A dozen names fill about one line."""
    every = list(names)
    shown = ", ".join(every[:most])
    return f"{shown} and {len(every) - most:,} more" if len(every) > most else shown
