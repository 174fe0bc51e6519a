"""Examples in the docstrings of names that give a public path as their module.

pytest looks for a docstring in the module that it names, and so would miss these.
"""

import doctest

import pytest

import torch_moo
from torch_moo import qp

PUBLIC = {name: getattr(module, name) for module in (torch_moo, qp) for name in module.__all__}
MOVED = [
    x for x in PUBLIC.values() if getattr(x, "__module__", "") in ("torch_moo", "torch_moo.qp")
]
FOUND = (doctest.DocTestFinder().find(each, module=False, globs=PUBLIC) for each in MOVED)
EXAMPLES = [example for some in FOUND for example in some if example.examples]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_an_example_prints_what_it_shows(example):
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
