"""Imports between folders, and their sizes. The order of the folders is in pyproject.toml."""

import ast
import io
import tokenize
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BUDGETS = {
    "torch_moo": 20_000,
    "torch_moo/gradients": 2200,
    "torch_moo/tables": 1400,
    "torch_moo/weightings": 1150,
}


def imported_modules(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.module or ""
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_a_private_module_is_imported_only_within_its_own_folder():
    reaching_in = []
    for file in (ROOT / "torch_moo").rglob("*.py"):
        home = file.parent.relative_to(ROOT).parts
        for module in imported_modules(file):
            *folder, name = module.split(".")
            is_private = folder[:1] == ["torch_moo"] and name.startswith("_")
            if is_private and home[: len(folder)] != tuple(folder):
                reaching_in.append(f"{file.relative_to(ROOT)}: {module}")
    assert not reaching_in


def lines_of_code(file):
    """Blank lines, comments and docstrings do not count."""
    text, lines = file.read_text(encoding="utf-8"), set()
    for token in tokenize.generate_tokens(io.StringIO(text).readline):
        if token.string.strip() and token.type != tokenize.COMMENT:
            lines.update(range(token.start[0], token.end[0] + 1))
    statements = (node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Expr))
    docstrings = [node for node in statements if isinstance(node.value, ast.Constant)]
    return len(lines.difference(*(range(node.lineno, node.end_lineno + 1) for node in docstrings)))


@pytest.mark.parametrize("folder", BUDGETS)
def test_a_folder_stays_within_its_budget(folder):
    assert sum(map(lines_of_code, (ROOT / folder).rglob("*.py"))) <= BUDGETS[folder]
