"""Run the quick form of every example that there is, and check its result."""

import os
import runpy
import sys

import numpy as np
import pytest
import torch

from examples.fashion_front import INSTALLED as FASHION_MNIST
from examples.wave_equation import losses, solution
from tests.examples.checks import CHECKS, EXAMPLES, UNDER_TORCHRUN

pytestmark = pytest.mark.filterwarnings("ignore")

SCRIPTS = {
    path.relative_to(EXAMPLES).as_posix()
    for path in EXAMPLES.rglob("*.py")
    if "__main__" in path.read_text()
}


@pytest.mark.parametrize("script", sorted(SCRIPTS - UNDER_TORCHRUN.keys()))
def test_example(script, request, tmp_path, monkeypatch, capsys):
    assert script in CHECKS, "Add a check of this example to checks.py."
    path, arguments = EXAMPLES / script, ["--quick"]
    source = path.read_text()
    if "from_pretrained" in source and not os.environ.get("TORCH_MOO_DOWNLOADS"):
        pytest.skip("downloads a pretrained model: set TORCH_MOO_DOWNLOADS=1 to allow that")
    if "FASHION_MNIST" in source and not FASHION_MNIST.is_dir():
        pytest.skip("needs Fashion-MNIST: set FASHION_MNIST to the folder of its four files")
    if "--data-dir" in source:
        arguments += ["--data-dir", str(request.getfixturevalue("data_dir"))]
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(path.parent)
    monkeypatch.setattr(sys, "argv", [str(path), *arguments])
    dtype = torch.get_default_dtype()
    try:
        runpy.run_path(str(path), run_name="__main__")
    finally:
        torch.set_default_dtype(dtype)
    CHECKS[script](capsys.readouterr().out)


def test_the_strings_losses_vanish_at_its_solution():
    assert max(losses(solution).values()) < 1e-9
    assert losses(lambda x, t: solution(x, 1.1 * t))["equation"] > 1


def test_deepxde_learns_the_same_whatever_its_loss_weights():
    from examples.wave_with_deepxde import NAMES, make_model, use_balanced

    def prediction(is_balanced, loss_weights):
        model = make_model(10)
        model.loss_weights = loss_weights
        if is_balanced:
            use_balanced(model, NAMES)
        model.train(iterations=10, verbose=0)
        return model.predict(np.random.default_rng(0).random((50, 2), dtype=np.float32))

    balanced, plain = (
        abs(prediction(each, None) - prediction(each, [1e-3, 1, 1e3, 1])).max()
        for each in (True, False)
    )
    assert balanced < 1e-3 and plain > 0.1
