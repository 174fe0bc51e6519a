"""Whole pickled wrappers from each released format open, and continue as they would have."""

import pickle
import pickletools
from pathlib import Path

import pytest
import torch

import torch_moo
from tests.optim.cases import EVERY, EXACT, FEATURES, Net, flat, named, over

FIXTURES = sorted((Path(__file__).parents[1] / "fixtures").glob("wrappers_v*.pt"))
STORED = {
    f"{file.stem}-{name}": entry
    for file in FIXTURES
    for name, entry in torch.load(file, weights_only=True).items()
}


@pytest.mark.parametrize("name", STORED)
def test_a_stored_wrapper_continues_as_its_release_did(name):
    entry = STORED[name]
    model, opt = pickle.loads(entry["pickle"].numpy().tobytes())
    assert opt.note == "kept"
    last = opt.last and opt.last.losses
    torch.testing.assert_close(last, entry["losses"], equal_nan=True)
    (FEATURES if name.endswith("features") else EXACT).train(opt, model, range(6, 10), named)
    if entry["after_4_more_steps"] is None:  # Balanced's steps may differ in a later release.
        assert (opt.priority["a"], opt.limits["b"], opt.summary().steps) == (0.5, 1.0, 10)
    else:
        torch.testing.assert_close(flat(model.parameters()), entry["after_4_more_steps"])


@over(EVERY)
def test_a_pickle_names_only_public_classes(case):
    model, opt = case.start()
    case.train(opt, model, 3)
    texts = {text for _, text, _ in pickletools.genops(pickle.dumps(opt)) if isinstance(text, str)}
    modules = {text for text in texts if text.startswith("torch_moo.")}
    assert not modules and "torch_moo" in texts


class Own(torch_moo.MinNorm):
    def __init__(self, model):
        super().__init__(torch.optim.SGD(model.parameters()), mode="tracked")
        self._secret = self.steps_done = 7


def test_a_users_subclass_keeps_its_attributes():
    copied = pickle.loads(pickle.dumps(Own(Net())))
    assert (type(copied), copied._secret, copied.steps_done) == (Own, 7, 7)


def test_a_pickle_of_a_newer_format_is_refused():
    state = EXACT.start()[1].__getstate__() | {"format": 99}
    with pytest.raises(torch_moo.InputError, match="Upgrade torch_moo"):
        torch_moo.CentralDescent.__new__(torch_moo.CentralDescent).__setstate__(state)
