"""Set-ups that would drift apart or hang work, or are refused on every rank."""

from contextlib import contextmanager, nullcontext
from functools import partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torch_moo
from tests.optim.cases import EXACT, FEATURES, MODES, SUM, TRACKED, Net, batch, flat
from tests.ranks.common import SCENARIOS, alone, assert_equals, assert_ranks_identical, train


@SCENARIOS.once
def ranks_without_ddp_have_to_say_whether_they_average():
    """Only one rank trains, so the error cannot have waited for the other."""
    model, opt = SUM.start()
    if dist.get_rank() == 0:
        with pytest.raises(torch_moo.InputError, match=r"group\.WORLD.*process_group=None"):
            train(SUM, opt, model)
    assert model.trunk[0].weight.grad is None


@SCENARIOS.over(MODES)
def a_model_without_ddp_is_averaged_over_a_given_group(case):
    (model, opt), (reference, single) = case.start(process_group=dist.group.WORLD), alone(case)
    train(case, opt, model)
    assert_equals(model, case.train(single, reference, 6))


@SCENARIOS.once
def objects_are_gathered_on_the_device_of_the_parameters():
    """NCCL would use the current device, which a script need not have set."""
    current = []

    @contextmanager
    def make_current(device):
        current.append(device)
        yield
        current.pop()

    def gather(*arguments, original=dist.all_gather_object):
        assert current == [torch.device("cpu")]
        return original(*arguments)

    model, opt = SUM.start(process_group=dist.group.WORLD)
    with (
        mock.patch.object(torch.cpu, "device", make_current, create=True),
        mock.patch.object(dist, "all_gather_object", side_effect=gather) as gathered,
    ):
        train(SUM, opt, model)
    assert gathered.called


@SCENARIOS.once
def auto_follows_the_group_of_ddp():
    own = [dist.new_group([rank]) for rank in range(2)][dist.get_rank()]
    (model, opt), (reference, single) = TRACKED.start(), alone(TRACKED)
    train(
        TRACKED, opt, DistributedDataParallel(model, process_group=own), range(2 + dist.get_rank())
    )
    train(TRACKED, single, reference, range(2 + dist.get_rank()))
    torch.testing.assert_close(flat(model.parameters()), flat(reference.parameters()))


class SummedOverRanks(torch.autograd.Function):
    @staticmethod
    def forward(ctx, values):
        dist.all_reduce(values := values.clone())
        return values

    @staticmethod
    def backward(ctx, gradient):
        dist.all_reduce(gradient := gradient.clone())
        return gradient


class Centred(nn.Linear):
    """Takes off the mean of all ranks' rows, as SyncBatchNorm does."""

    def __init__(self, across_ranks=True):
        super().__init__(5, 8)
        self.across_ranks = across_ranks

    def forward(self, x):
        z = super().forward(x).tanh()
        return z - (SummedOverRanks.apply(z.mean(0)) / 2 if self.across_ranks else z.mean(0))


@SCENARIOS.over(MODES)
def a_collective_in_the_backward_pass_works(case):
    model, opt = case.start(Net(trunk=Centred))
    train(case, opt, DistributedDataParallel(model))
    reference, single = alone(case, Net(trunk=partial(Centred, False)))
    assert_equals(model, case.train(single, reference, 6))


@SCENARIOS.over(MODES)
def with_a_collective_an_objective_absent_on_one_rank_works_or_is_refused(case):
    model, opt = case.start(Net(trunk=Centred))
    one_pass = case in (SUM, FEATURES)
    with nullcontext() if one_pass else pytest.raises(torch_moo.InputError, match=r"0 \* output"):
        train(
            case,
            opt,
            DistributedDataParallel(model),
            form=lambda xs: [*xs[:2], None] if dist.get_rank() else xs,
        )
    assert_ranks_identical(flat(model.parameters()))


@SCENARIOS.once
def the_collectives_of_torch_are_recognised():
    from torch.distributed.nn.functional import all_gather
    from torch.nn.modules._functions import SyncBatchNorm

    from torch_moo.gradients._graph import _is_collective

    assert _is_collective(SyncBatchNorm._backward_cls)  # which needs a GPU to run
    model, opt = EXACT.start(process_group=dist.group.WORLD)
    z, losses = model(*batch(0))
    gathered = torch.cat(all_gather(z)).square().mean()
    with pytest.raises(torch_moo.InputError, match="would not pair up"):
        opt.backward([losses[0], None if dist.get_rank() else gathered])


@SCENARIOS.over([EXACT, TRACKED])
def uneven_inputs_under_join_are_refused_or_stop_together(case):
    steps = range(2 + dist.get_rank())
    model, opt = case.start()
    parallel = DistributedDataParallel(model)
    with pytest.raises(torch_moo.InputError, match="throw_on_early_termination"), parallel.join():
        train(case, opt, parallel, steps)
    with (
        pytest.raises(RuntimeError, match="exhausted"),
        parallel.join(throw_on_early_termination=True),
    ):
        train(case, opt, parallel, steps)
    reference, single = alone(case)
    assert_equals(model, case.train(single, reference, 2))


@SCENARIOS.once
def tensor_parallelism_is_refused_as_what_it_is():
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.tensor import Replicate
    from torch.distributed.tensor.parallel import ColwiseParallel, parallelize_module

    model, style = Net(), ColwiseParallel(output_layouts=Replicate())
    parallelize_module(model.trunk[0], init_device_mesh("cpu", (2,)), style)
    with pytest.raises(torch_moo.InputError, match="Tensor parallelism is not supported"):
        EXACT.backward(EXACT.start(model)[1], model, batch(0))
