"""Read a TOML config for ``torch-moo run``, and check its keys and types."""

import io
import json
import re
import sys
from pathlib import Path
from typing import Any

from torch_moo._errors import InputError, check_non_negative, check_whole, suggest

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_MAX_BYTES = 2**20
_TEXT = "text in quotes", (str,)
_WHOLE = "a whole number", (int,)
_NUMBER = "a number", (int, float)
_SWITCH = "true or false", (bool,)
_COLUMN = "a column's name or number", (str, int)
_VALUE = "a number, or text in quotes", (int, float, str)
KEYS: dict[str, dict[str, tuple[str, tuple[type, ...]]]] = {
    "problem": {"name": _TEXT, "noise": _SWITCH},
    "data": {
        "file": _TEXT,
        "url": _TEXT,
        "target": _COLUMN,
        "group": _COLUMN,
        "positive": _VALUE,
        "group_value": _VALUE,
        "scale": _SWITCH,
        "penalty": _NUMBER,
        "batch_size": _WHOLE,
    },
    "front": {
        "method": _TEXT,
        "seed": _WHOLE,
        "population": _WHOLE,
        "iterations": _WHOLE,
        "lr": _NUMBER,
        "max_points": _WHOLE,
        "optimizer": _TEXT,
        "memory_mb": _NUMBER,
    },
}
_REQUIRED = {"problem": ("name",), "data": ("file", "group"), "front": ()}


def read_config(path: Path) -> dict[str, dict[str, Any]]:
    """The config's tables: ``front``, and one of ``problem`` and ``data``."""
    try:
        config = _parse(path)
        _check(config)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return {"front": {}} | config


def _parse(path: Path) -> dict[str, Any]:
    if not path.is_file() and not path.is_fifo():
        neighbours = [file.name for file in path.parent.glob("*.toml")]
        raise InputError(f"no such file.{suggest(path.name, neighbours)}")
    with open(path, "rb") as file:
        content = file.read(_MAX_BYTES + 1)
    if len(content) > _MAX_BYTES:
        raise InputError("over 1 MB is too large for a config. Name a data file under [data].")
    try:
        # Windows editors and PowerShell add a byte-order mark, or save as UTF-16.
        text = io.TextIOWrapper(io.BytesIO(content), json.detect_encoding(content)).read()
        return tomllib.loads(text)
    except UnicodeError:
        raise InputError("this is not UTF-8 text. Save it as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        # Escaped, the line shows a curly quote or a non-breaking space for what it is.
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1][:100] if place else None
        shown = "" if line is None else f" The line is {line!a}."
        raise InputError(f"this is not valid TOML: {error}.{shown}") from None


def _check(config: dict[str, Any]) -> None:
    for section, table in config.items():
        if section not in KEYS or not isinstance(table, dict):
            raise InputError(_misplaced(section, isinstance(table, dict)))
        _check_table(section, table)
    if ("problem" in config) == ("data" in config):
        raise InputError("give either [problem], for a test problem, or [data], for a data file.")
    if "data" in config:
        _check_data(config["data"])


def _check_table(section: str, table: dict[str, Any]) -> None:
    for key, value in table.items():
        if key not in KEYS[section]:
            hint = _where(key, section) or f" Its keys are {', '.join(KEYS[section])}."
            raise InputError(f"[{section}] has no key {key!r}.{hint}")
        description, types = KEYS[section][key]
        if type(value) not in types:
            raise InputError(f"{section}.{key} must be {description}, but is {value!r}.")
    for key in _REQUIRED[section]:
        if key not in table:
            raise InputError(f"[{section}] needs the key {key!r}.")


def _check_data(data: dict[str, Any]) -> None:
    check_non_negative("data.penalty", data.get("penalty", 0))
    check_whole("data.batch_size", data.get("batch_size", 1))
    if "url" in data:
        if not data["url"].lower().startswith(("http://", "https://")):
            raise InputError(f"data.url must start with https:// or http://: {data['url']!r}.")
        # A config from someone else must not choose where on the disk a download lands.
        if data["file"].startswith(".") or any(mark in data["file"] for mark in "/\\:"):
            raise InputError("with data.url, data.file must be a plain name. Use --data-dir.")


def _misplaced(name: str, is_table: bool) -> str:
    if name in KEYS:
        return f"{name} must be a table: write [{name}] on a line, with its keys below."
    if is_table:
        hint = suggest(name, KEYS) or " The tables are [problem], [data] and [front]."
        return f"there is no table [{name}].{hint}"
    return f"the key {name!r} is outside any table.{_where(name, None)}"


def _where(key: str, section: str | None) -> str:
    """A hint at the key that was meant, in this table or another."""
    for other, keys in KEYS.items():
        if key in keys:
            return f" It belongs under [{other}]."
    if section is not None and (hint := suggest(key, KEYS[section])):
        return hint
    for other, keys in KEYS.items():
        if hint := suggest(key, keys):
            return f"{hint[:-1]}, under [{other}]?"
    return ""
