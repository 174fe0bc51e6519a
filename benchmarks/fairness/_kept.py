"""Keep each split's figures in a file, so that a benchmark that was stopped can go on."""

import argparse
import json
from collections.abc import Iterable
from pathlib import Path


def add_keep(parser: argparse.ArgumentParser) -> None:
    text = "reuse the splits in this file, and add new ones; delete it when the code changes"
    parser.add_argument("--keep", type=Path, metavar="FILE", help=text)


def kept(file: Path | None, key: list, figures: Iterable) -> list:
    """``figures`` is a generator, which is run only if the file lacks ``key``."""
    lines = file.read_text().splitlines() if file and file.exists() else []
    for known, found in map(json.loads, lines):
        if known == key:
            return found
    found = list(figures)
    if file:
        with file.open("a") as stream:
            print(json.dumps([key, found], default=lambda number: number.item()), file=stream)
    return found
