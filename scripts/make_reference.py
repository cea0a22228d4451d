"""Write the manual's reference pages from the code: python scripts/make_reference.py [--check]"""

import inspect
import re
import sys
from collections.abc import Iterator
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import typer

import orekit_iod
from orekit_iod.cli import build_app

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "reference"
_NOTICE = "<!-- Written by scripts/make_reference.py. Change the code's docstrings and help, not this page. -->"
_WIDTH = 110
_SHARED_BY = 5  # commands: an option that so many have alike is described once


def commands_page() -> Iterator[str]:
    commands = typer.main.get_command(build_app()).commands
    rows = {name: [_option(item) for item in command.params] for name, command in commands.items()}
    every = [row for own in rows.values() for row in own]
    shared = [row for row in dict.fromkeys(every) if every.count(row) >= _SHARED_BY]
    yield "# Commands"
    yield _NOTICE
    yield "The exit status is 0 when done, 2 for bad input or usage, 130 on Ctrl-C, and 1 otherwise."
    for name, command in commands.items():
        yield f"## {name}"
        yield inspect.cleandoc(command.help)
        if own := [row for row in rows[name] if row not in shared]:
            yield _table(own)
        if common := [f"`{row[0].split()[0].rstrip(',')}`" for row in rows[name] if row in shared]:
            yield f"It takes these [shared options](#shared-options): {', '.join(common)}."
    yield "## Shared options"
    yield _table(shared)


def _option(item: Any) -> tuple[str, str, str]:
    text, _, default = item.help.partition(" [default: ")
    is_flag = getattr(item, "is_flag", False)
    if item.required:
        default = "required"
    elif is_flag:
        default = "on" * bool(item.default)
    elif item.default not in (None, ""):
        default = " ".join(map(str, item.default)) if isinstance(item.default, tuple) else str(item.default)
    if not item.opts[0].startswith("-"):
        return item.metavar or item.name.upper(), text, default
    value = "" if is_flag else f" {item.metavar or 'N'}"
    return ", ".join([*item.opts, *item.secondary_opts]) + value, text, default.removesuffix("]")


def _table(rows: list[tuple[str, str, str]]) -> str:
    lines = [
        f"| `{name.replace('|', ' or ')}` | {text.replace('|', '/')} | {default} |" for name, text, default in rows
    ]
    return "\n".join(["| Option | Meaning | Default |", "|---|---|---|", *lines])


def api_page() -> Iterator[str]:
    yield "# Python API"
    yield _NOTICE
    yield "Import each name from `orekit_iod`. [Working in Python](../python.md) says what else the arguments may be."
    values = {name: getattr(orekit_iod, name) for name in sorted(orekit_iod.__all__, key=str.lower)}
    for title, is_kind in (("Functions", inspect.isfunction), ("Classes", inspect.isclass)):
        yield f"## {title}"
        for name, value in values.items():
            if is_kind(value):
                yield f"### `{name}`"
                if inspect.isfunction(value) or is_dataclass(value):
                    yield f"```py\n{_call(name, value)}\n```"
                yield _own_doc(value)
                yield "\n".join(_members(value)) if inspect.isclass(value) else ""


def _members(kind: type) -> Iterator[str]:
    for name, item in sorted(vars(kind).items()):
        is_method = inspect.isroutine(item)
        if not name.startswith("_") and (is_method or isinstance(item, property)):
            shown = _call(name, getattr(kind, name)) if is_method else name
            yield f"- `{' '.join(shown.split())}`" + f": {' '.join(_own_doc(item).split())}" * bool(_own_doc(item))


def _own_doc(value: Any) -> str:
    text = inspect.cleandoc(value.__doc__ or "")
    return "" if re.match(r"\w+\(.*\)$", text) else text  # a dataclass makes one up from its signature


def _call(name: str, value: Any) -> str:
    """The signature, without the types."""
    signature = inspect.signature(value)
    given = [item.replace(annotation=item.empty) for item in signature.parameters.values() if item.name != "self"]
    text = name + str(inspect.Signature(given))
    if inspect.isfunction(value) and getattr(signature.return_annotation, "__name__", "") in orekit_iod.__all__:
        text += f" -> {signature.return_annotation.__name__}"
    lines = [""]
    for part in text.split(", "):
        if lines[-1] and len(lines[-1]) + len(part) > _WIDTH:
            lines.append("    ")
        lines[-1] += f"{part}, "
    return "\n".join(map(str.rstrip, lines)).removesuffix(",")


if __name__ == "__main__":
    for file, page in (("commands.md", commands_page), ("api.md", api_page)):
        text = "\n\n".join(filter(None, page())) + "\n"
        if sys.argv[1:] != ["--check"]:
            FOLDER.mkdir(exist_ok=True)
            (FOLDER / file).write_text(text, encoding="utf-8")
        elif (FOLDER / file).read_text(encoding="utf-8") != text:
            sys.exit(f"docs/reference/{file} is out of date. Run: python scripts/make_reference.py")
