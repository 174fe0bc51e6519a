"""FSDP2 gives the result of one process."""

import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn

import torch_moo
from tests.optim.cases import EXACT, MODES, Net, batch
from tests.ranks.common import SCENARIOS, UNIT, alone, assert_equals, mine, train

SHARDED = [case for case in MODES if case.name != "incremental"]
FOLDER = Path(sys.argv[-1])


def sharded(mesh=None, **options):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    model = Net()
    mesh = mesh or init_device_mesh("cpu", (dist.get_world_size(),))
    for part in (model.trunk, model.heads[0], model):
        fully_shard(part, mesh=mesh, **options)
    return model


@SCENARIOS.over([*SHARDED, UNIT])
def fsdp_equals_one_process(case):
    for calls in (1, 2):
        model, opt = case.start(sharded(), project=torch_moo.Ball(2))
        train(case, opt, model, calls=calls)
        reference, single = alone(case, project=torch_moo.Ball(2))
        for step in range(6):
            single.zero_grad()
            for call in range(calls):
                case.backward(single, reference, batch(step + 100 * call))
            single.step()
        assert_equals(model, reference)


@SCENARIOS.over(SHARDED)
def fsdp_with_replicas_equals_one_process(case):
    from torch.distributed.device_mesh import init_device_mesh

    mesh = init_device_mesh("cpu", (2, 1), mesh_dim_names=("replicate", "shard"))
    model, opt = case.start(sharded(mesh))
    train(case, opt, model)
    reference, single = alone(case)
    assert_equals(model, case.train(single, reference, 6))
    if single.last.grad_norms is not None:
        torch.testing.assert_close(opt.last.grad_norms, single.last.grad_norms)


@SCENARIOS.over(SHARDED)
def fsdp_resumes_through_distributed_checkpoint(case):
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

    def state(model, opt):
        return dict(zip(("model", "optim"), get_state_dict(model, opt), strict=True))

    model, opt = case.start(sharded())
    train(case, opt, model, range(6))
    dcp.save(state(model, opt), checkpoint_id=FOLDER / case.name)
    model, opt = case.start(sharded())
    saved = state(model, opt)
    dcp.load(saved, checkpoint_id=FOLDER / case.name)
    set_state_dict(model, opt, model_state_dict=saved["model"], optim_state_dict=saved["optim"])
    train(case, opt, model, range(6, 11))
    reference, single = alone(case)
    assert_equals(model, case.train(single, reference, 11))


@SCENARIOS.over(SHARDED)
def fsdp_skips_a_non_finite_step(case):
    model, opt = case.start(sharded())
    with pytest.raises(torch_moo.NonFiniteError, match="'0'"):
        train(case, opt, model, form=lambda xs: [xs[0] / dist.get_rank(), *xs[1:]])
    train(case, opt, model)
    reference, single = alone(case)
    assert_equals(model, case.train(single, reference, 6))


@SCENARIOS.over([EXACT])
def fsdp_refuses_what_cannot_be_right(case):
    def attempt(message, model=None, form=list, **options):
        model, opt = case.start(model or sharded(), **options)
        with pytest.raises(ValueError, match=message):
            train(case, opt, model, form=form)

    attempt("Use mode='tracked'", mode="incremental")
    attempt("one shard", process_group=None)
    attempt("absent on some ranks", form=lambda xs: [*xs[:2], None] if dist.get_rank() else xs)
    partly = sharded()
    partly.extra = nn.Parameter(torch.ones(1))
    attempt("root module", partly)
    unsynced = sharded()
    unsynced.set_requires_gradient_sync(False)
    attempt("leave gradient sync on", unsynced)
    with pytest.raises(ValueError, match="momentum='shared'"):
        torch_moo.Alternating(torch.optim.SGD(sharded().parameters()), [1, 1], momentum="separate")


@SCENARIOS.over(SHARDED)
def fsdp_serves_a_second_optimizer_a_plain_leaf_and_hooks(case):
    def run(model, data, **options):
        held = [*model.trunk.parameters(), *model.heads[1:].parameters()]
        opt = case.wrap(torch.optim.Adam(held, 1e-2), **options)
        second = torch.optim.Adam(model.heads[0].parameters(), 1e-2)
        gain, calls = torch.ones((), dtype=torch.float64, requires_grad=True), []
        model.trunk[0].weight.register_post_accumulate_grad_hook(calls.append)
        for step in range(5):
            model.zero_grad()
            x, y = data(batch(step))
            case.backward(opt, model, (gain * x, y))
            opt.step()
            second.step()
        assert len(calls) == 5
        return model, gain.grad

    (model, own), (reference, whole) = run(sharded(), mine), run(Net(), list, process_group=None)
    assert_equals(model, reference)
    dist.all_reduce(own)
    torch.testing.assert_close(own / 2, whole)


@SCENARIOS.over(SHARDED)
def fsdp_with_cpu_offload_sends_from_the_device_of_its_mesh(case):
    from torch.distributed.device_mesh import DeviceMesh
    from torch.distributed.fsdp import CPUOffloadPolicy

    from torch_moo.gradients._fsdp import Shards

    model, opt = case.start(sharded(offload_policy=CPUOffloadPolicy(pin_memory=False)))
    train(case, opt, model)
    reference, single = alone(case)
    assert_equals(model, case.train(single, reference, 6))
    # Here the mesh is on the CPU too, so name another device, and see where a message is put.
    shards = Shards(list(model.parameters()))
    with (
        mock.patch.object(DeviceMesh, "device_type", "meta", create=True),
        mock.patch.object(dist, "all_reduce"),
    ):
        assert shards.sum_of_ranks(torch.ones(1)).is_meta
