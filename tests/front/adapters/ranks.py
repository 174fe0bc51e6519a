"""Adapters on two ranks, against one process on the joined batch. `stacks/test_ranks` runs it."""

import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from tests.front.adapters.jobs import SHORT, X, Y, losses, normalised, problem
from tests.front.adapters.test_resume import stop_at
from tests.ranks.common import SCENARIOS
from torch_moo.front import trace

ROWS = TensorDataset(X, Y, torch.arange(len(X)))


def plain(model, batch):
    return losses(model, batch[:2])


def assert_same(ours, theirs):
    torch.testing.assert_close(ours.values, theirs.values)
    torch.testing.assert_close(ours.module(1).state_dict(), theirs.module(1).state_dict())


def alone(data, batch_size=16, losses=plain, model=None):
    job = problem(model, data, batch_size, losses)
    return trace(job, "adapters", process_group=None, **SHORT)


def together(data, batch_size=8, losses=plain, model=None, **options):
    model = model or normalised(seed=dist.get_rank())
    return trace(problem(model, data, batch_size, losses), "adapters", **SHORT | options)


@SCENARIOS.once
def adapters_share_out_the_rows_of_tensors():
    assert_same(together(ROWS), alone(ROWS))


@SCENARIOS.once
def adapters_train_a_frozen_network():
    frozen = normalised().requires_grad_(False)
    assert_same(together(ROWS, model=frozen), alone(ROWS, model=frozen))


@SCENARIOS.once
def adapters_tell_a_distributed_sampler_the_epoch():
    sharded = DataLoader(ROWS, 8, sampler=DistributedSampler(ROWS))
    joined = DataLoader(ROWS, 16, sampler=DistributedSampler(ROWS, 1, 0))
    assert_same(together(sharded), alone(joined))


@SCENARIOS.once
def adapters_count_uneven_batches_by_their_rows():
    batches = torch.arange(len(X)).view(4, 16)
    own = batches[:, :5] if dist.get_rank() else batches[:, 5:]
    assert_same(
        *(run(DataLoader(ROWS, batch_sampler=b)) for run, b in [(together, own), (alone, batches)])
    )


@SCENARIOS.once
def adapters_take_an_objective_that_one_rank_lacks():
    def by_row(model, batch):
        out, odd = model(batch[0]), batch[2] % 2 == 1
        return {
            "even": (out - batch[1])[~odd].square().mean() if not odd.all() else None,
            "odd": (out + batch[1])[odd].square().mean() if odd.any() else None,
        }

    sharded = DataLoader(ROWS, 8, sampler=DistributedSampler(ROWS, shuffle=False))
    assert_same(together(sharded, losses=by_row), alone(DataLoader(ROWS, 16), losses=by_row))


@SCENARIOS.once
def adapters_resume_a_stopped_run():
    folder = Path(sys.argv[-1])
    own = DataLoader(TensorDataset(*ROWS[: 40 if dist.get_rank() else 24]), 8, shuffle=True)
    expected = together(own)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        stop_at({7}, patch)
        together(own, checkpoint=folder / "state.npz")
    assert_same(together(own, checkpoint=folder / "state.npz"), expected)
    with pytest.raises(ValueError, match="different data, losses"):
        together(own, losses=lambda m, b: losses(m, (b[0], -b[1])), checkpoint=folder / "state.npz")


@SCENARIOS.once
def adapters_refuse_ranks_that_differ():
    with pytest.raises(ValueError, match=r"differ in lr.*process_group=None"):
        together(ROWS, lr=0.1 + dist.get_rank())


@SCENARIOS.once
def adapters_stop_both_ranks_if_one_has_a_loss_that_is_not_finite():
    with pytest.raises(ValueError, match="is not finite"):
        together((X, Y / dist.get_rank()))
