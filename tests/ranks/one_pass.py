"""`combine` and a goal on two ranks give the result of one process."""

from contextlib import contextmanager
from functools import partial

import pytest
import torch
from torch.nn.parallel import DistributedDataParallel

import torch_moo
from tests.kernels.functions import ONCE_ONLY, Trunk
from tests.optim.cases import AUTO, COMBINED, EXACT, Net, batch, flat
from tests.ranks.common import SCENARIOS, assert_equals, assert_ranks_identical, mine, train
from tests.ranks.fsdp import sharded

ADAM = partial(torch.optim.Adam, lr=1e-2)


@contextmanager
def sync_off(model):
    model.set_requires_gradient_sync(False)
    yield
    model.set_requires_gradient_sync(True)


def run(case, model, rows, pause=None, has_goal=False, steps=8, **options):
    """Two calls to a step. ``pause`` keeps the first one's gradient on its rank."""
    if has_goal:
        options["goal"] = lambda: model(*rows(batch(999)))[1][0]
    options |= {} if "alternating" in case.name else {"shared": "all"}
    opt = case.wrap(ADAM(model.parameters()), **options)
    for step in range(steps):
        opt.zero_grad()
        with pause(model) if pause else torch.enable_grad():
            case.backward(opt, model, rows(batch(step)))
        case.backward(opt, model, rows(batch(step + 100)))
        opt.step()
    return model


@SCENARIOS.over(COMBINED)
def ddp_combines_with_sync_off(case):
    model = run(case, DistributedDataParallel(Net()), mine, DistributedDataParallel.no_sync)
    assert_equals(model, run(case, Net(), list, process_group=None))


@SCENARIOS.over(COMBINED)
def fsdp_combines_with_sync_off(case):
    model = run(case, sharded(), mine, sync_off)
    assert_equals(model, run(case, Net(), list, process_group=None))


@SCENARIOS.over([AUTO, COMBINED[0]])
def ddp_follows_a_goal(case):
    found, expected = (
        run(case, *where, has_goal=True, steps=36, **options)
        for *where, options in (
            (DistributedDataParallel(Net()), mine, {}),
            (Net(), list, {"process_group": None}),
        )
    )
    assert_ranks_identical(flat(found.parameters()))
    torch.testing.assert_close(
        *(flat(m.parameters()) for m in (found, expected)), atol=1e-4, rtol=0
    )


@SCENARIOS.over([AUTO, COMBINED[0]])
def fsdp_follows_a_goal(case):
    found = run(case, sharded(), mine, has_goal=True, steps=36)
    expected = run(case, Net(), list, has_goal=True, steps=36, process_group=None)
    whole = flat(p.full_tensor() for p in found.parameters())
    torch.testing.assert_close(whole, flat(expected.parameters()), atol=1e-4, rtol=0)


@SCENARIOS.once
def fsdp_refuses_side_passes_with_sync_off_under_a_reduce_dtype():
    from torch.distributed.fsdp import MixedPrecisionPolicy

    model = sharded(mp_policy=MixedPrecisionPolicy(reduce_dtype=torch.float32))
    with pytest.raises(torch_moo.InputError, match="sync"):
        run(EXACT, model, mine, sync_off)


@SCENARIOS.once
def ddp_falls_back_to_one_pass_on_all_ranks():
    model, opt = AUTO.start(Net(trunk=partial(Trunk, ONCE_ONLY["Overwrites"])))
    with pytest.warns(UserWarning, match="as combine does"):
        train(AUTO, opt, DistributedDataParallel(model), range(8))
    assert_ranks_identical(flat(model.parameters()))
    assert opt.last.weights[0] > 10 * opt.last.weights[2] > 0
