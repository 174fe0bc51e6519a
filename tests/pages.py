"""Run the code on a page of the manual.

A page's `python` blocks share a namespace. Of its `sh` blocks, the `torch-moo` lines run. Commands
that install something or take minutes are marked `console`.
"""

import re
import shlex
from pathlib import Path

from torch_moo.cli import main

ROOT = Path(__file__).parents[1]


def blocks(page):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(r"^```(python|sh)\n(.*?)^```", text, flags=re.M | re.S)


def run_blocks(page):
    namespace = {"__name__": "page"}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page, "exec"), namespace)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            command, *arguments = shlex.split(line, comments=True) or [""]
            if command == "torch-moo":
                assert main(arguments) == 0, line
