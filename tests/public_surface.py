"""What the API reference and ``--help`` show, as lines of text.

``python -m tests.public_surface`` brings the fixture up to date, and leaves its order alone.
"""

import argparse
import functools
import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch_moo.cli._config import KEYS
from torch_moo.cli._main import build_parser

PINNED = Path(__file__).parent / "fixtures" / "public_surface.txt"
_PAGES = sorted((Path(__file__).parents[1] / "docs" / "reference" / "api").glob("*.md"))
_REFERENCE = "".join(page.read_text("utf-8") for page in _PAGES)
_PROPERTIES = (property, functools.cached_property)


def surface() -> Iterator[str]:
    # The reference lists these classes without what they inherit.
    bare = re.findall(r"autoclass:: (\S+)\n(?! +:inherited)", _REFERENCE)
    for module in map(importlib.import_module, re.findall(r"automodule:: (\S+)", _REFERENCE)):
        for name in module.__all__:
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            if inspect.ismodule(value):
                continue
            yield from _lines(path, value)
            if inspect.isclass(value):
                for key, member in _members([value] if path in bare else value.__mro__).items():
                    yield from _lines(f"{path}.{key}", member)
            section = re.search(r"Attributes:\n((?:    .*\n)+)", inspect.getdoc(value) + "\n")
            for key in re.findall(r"^    (\w+):", section[1] if section else "", flags=re.M):
                yield f"{path}.{key}"
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions:
            if action.help != argparse.SUPPRESS:
                yield f"torch-moo {command} {(action.option_strings or [action.dest])[-1]}"
    yield from (f"config [{table}] {key}" for table, keys in KEYS.items() for key in keys)


def _members(classes: Any) -> dict[str, Any]:
    """Our public methods and properties that have a docstring, as the reference needs."""
    found: dict[str, Any] = {}
    for base in classes:
        for name, value in vars(base).items():
            # torch wraps an optimizer's `step` when the first instance is made.
            member = inspect.unwrap(getattr(value, "__func__", value))
            ours = base.__module__.startswith("torch_moo") and not name.startswith("_")
            code = getattr(member, "__module__", "") if callable(member) else ""
            if ours and (isinstance(member, _PROPERTIES) or code.startswith("torch_moo")):
                found.setdefault(name, member)
    return {name: member for name, member in sorted(found.items()) if member.__doc__}


def _lines(name: str, value: Any) -> Iterator[str]:
    """A line per argument, so that a new one changes no old line.

    Annotations are left out, since they print differently from one Python to the next. So are the
    arguments of what users do not call: errors and records.
    """
    yield name
    if not callable(value) or value.__name__.endswith(("Error", "Record")):
        return
    given = inspect.signature(value).parameters.values()
    public = [p for p in given if p.name not in ("self", "cls") and not p.name.startswith("_")]
    for position, p in enumerate(public):
        place = "keyword" if p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD) else position
        yield f"{name}({place}: {p.replace(annotation=p.empty)})"


if __name__ == "__main__":
    shown = dict.fromkeys(surface())
    kept = dict.fromkeys(line for line in PINNED.read_text().splitlines() if line in shown)
    PINNED.write_text("\n".join(kept | shown) + "\n")
