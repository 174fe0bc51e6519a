"""A loss's unit stays out of the steps, also through ``clip_grad_norm_`` and SGD."""

from functools import partial

import pytest
import torch

from tests.optim.cases import BALANCED, COMBINED, assert_same, batch, over

OPTIMIZERS = {"adam": partial(torch.optim.Adam, lr=1e-2), "sgd": partial(torch.optim.SGD, lr=1e-2)}


@over([*BALANCED, COMBINED[0]])
@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_clipped_run_is_the_same_in_any_unit(case, optimizer):
    """The norm is so small that every step is clipped, so no common factor is left either."""
    models = []
    for unit in (1.0, 1e6):
        model, opt = case.start(optimizer=OPTIMIZERS[optimizer])
        for step in range(30):
            opt.zero_grad()
            case.backward(opt, model, batch(step), lambda xs, u=unit: [xs[0], u * xs[1], xs[2]])
            torch.nn.utils.clip_grad_norm_(model.parameters(), 0.01)
            opt.step()
        models.append(model)
    assert_same(*models, 1e-4)
