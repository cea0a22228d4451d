"""tests/api.txt may only grow. After adding to the API, rewrite it with: python tests/test_public_api.py"""

import dataclasses
import inspect
import re
from pathlib import Path

import typer

import orekit_iod
from orekit_iod.cli import build_app

PINNED = Path(__file__).with_name("api.txt")
MANUAL = "".join(page.read_text(encoding="utf-8") for page in (PINNED.parents[1] / "docs").glob("*.md"))


def parameters(function):
    names = [
        "*" * (parameter.kind is parameter.KEYWORD_ONLY) + name + "?" * (parameter.default is not parameter.empty)
        for name, parameter in inspect.signature(function).parameters.items()
    ]
    return " ".join(name for name in names if name != "self" and not name.startswith("_"))


def surface():
    """A line for each name and command. `*` marks a keyword-only argument, and `?` an optional one."""
    for name in orekit_iod.__all__:
        value = getattr(orekit_iod, name)
        if inspect.isfunction(value):
            yield f"{name}: {parameters(value)}"
            continue
        if dataclasses.is_dataclass(value):
            yield f"{name}: {parameters(value)}"
        for member, item in inspect.getmembers(value, lambda item: inspect.isroutine(item) or type(item) is property):
            if member in vars(value) and re.search(rf"[`.]{member}[`(]", MANUAL):
                yield f"{name}.{member}: {parameters(item) if inspect.isroutine(item) else ''}".rstrip()
    for name, command in typer.main.get_command(build_app()).commands.items():
        yield f"orekit-iod {name}: " + " ".join(sorted(option for item in command.params for option in item.opts))


def test_names_signatures_and_options_are_those_pinned():
    assert list(surface()) == PINNED.read_text(encoding="utf-8").splitlines()


def test_the_manual_lists_every_public_name():
    manual = (PINNED.parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    assert set(orekit_iod.__all__) <= set(re.findall(r"`(\w+)`", manual))


def test_every_option_has_help():
    commands = typer.main.get_command(build_app()).commands.values()
    assert [item.opts for command in commands for item in command.params if not item.help] == []


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n", encoding="utf-8")
