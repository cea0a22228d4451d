"""Wording that summaries share."""


def counted(count: int, noun: str) -> str:
    """Such as '1 tracklet' and '2,392 points'."""
    return f"{count:,} {noun}{'s' * int(count != 1)}"
