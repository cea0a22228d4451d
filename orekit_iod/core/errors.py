"""The one error that bad input raises."""

from collections.abc import Iterable
from os import PathLike


class InputError(ValueError):
    """Input that cannot be used. The message gives the place, the cause and the remedy."""

    def __init__(
        self, cause: str, remedy: str = "", path: str | PathLike[str] | None = None, line: int | None = None
    ) -> None:
        super().__init__(cause, remedy, path, line)
        self.cause = cause
        self.remedy = remedy
        self.path = path
        self.line = line

    def __str__(self) -> str:
        return f"{place(self.path, self.line)}{self.cause}\n{self.remedy}".rstrip()


def place(path: str | PathLike[str] | None, line: int | None = None) -> str:
    """The start of a message, such as 'night.csv, line 4: '. Empty where there is no file."""
    if not path:
        return ""
    return f"{path}, line {line}: " if line else f"{path}: "


def require_choice(what: str, value: str, choices: Iterable[str]) -> str:
    """`value` if it is one of `choices`; otherwise an error that lists them."""
    allowed = list(choices)
    if value not in allowed:
        raise InputError(f'there is no {what} "{value}".', f"Choose one of: {', '.join(allowed)}.")
    return value
