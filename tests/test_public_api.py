"""tests/api.txt may only grow. After adding to the API, rewrite it with: python tests/test_public_api.py"""

import dataclasses
import inspect
import re
from functools import cached_property
from pathlib import Path

import typer

import orekit_iod
from orekit_iod.cli import build_app

PINNED = Path(__file__).with_name("api.txt")


def parameters(function):
    names = [
        "*" * (parameter.kind is parameter.KEYWORD_ONLY) + name + "?" * (parameter.default is not parameter.empty)
        for name, parameter in inspect.signature(function).parameters.items()
    ]
    return " ".join(name for name in names if name != "self" and not name.startswith("_"))


def returned_class(function):
    """The class that a function returns, if it is ours and has no public name of its own."""
    kind = inspect.signature(function).return_annotation
    ours = inspect.isclass(kind) and kind.__module__.startswith("orekit_iod")
    return kind if ours and kind.__name__ not in orekit_iod.__all__ else None


def members(name, kind):
    if dataclasses.is_dataclass(kind):
        yield f"{name}: {parameters(kind)}"
    for member, item in sorted(vars(kind).items()):
        if member.startswith("_"):
            continue
        if isinstance(item, property | cached_property):
            yield f"{name}.{member}:"
        elif inspect.isroutine(item):
            yield f"{name}.{member}: {parameters(getattr(kind, member))}".rstrip()


def surface():
    """A line for each name, method and command. `*` marks a keyword-only argument, and `?` an optional one."""
    for name in orekit_iod.__all__:
        value = getattr(orekit_iod, name)
        if inspect.isclass(value):
            yield from members(name, value)
            continue
        yield f"{name}: {parameters(value)}".rstrip()
        if kind := returned_class(value):
            yield from members(f"{name}()", kind)
    for name, command in typer.main.get_command(build_app()).commands.items():
        yield f"orekit-iod {name}: " + " ".join(sorted(option for item in command.params for option in item.opts))


def test_names_signatures_and_options_are_those_pinned():
    assert list(surface()) == PINNED.read_text(encoding="utf-8").splitlines()


def test_the_manual_lists_every_public_name():
    manual = (PINNED.parents[1] / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    assert set(orekit_iod.__all__) <= set(re.findall(r"`(\w+)`", manual))


def test_every_option_has_help():
    commands = typer.main.get_command(build_app()).commands.values()
    assert [item.opts for command in commands for item in command.params if not item.help] == []


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n", encoding="utf-8")
