"""What the ranks send each other in a step."""

from contextlib import contextmanager, nullcontext
from functools import partial
from unittest import mock

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from tests.optim.cases import EXACT, ONE_PASS, Net, batch
from tests.ranks.common import SCENARIOS, mine


@contextmanager
def collectives():
    """The size of each message of ours."""
    sent, all_reduce = [], dist.all_reduce

    def counting(tensor, *arguments):
        sent.append(tensor.numel())
        return all_reduce(tensor, *arguments)

    refuse = mock.Mock(side_effect=AssertionError("another kind of collective"))
    others = dict.fromkeys(["all_gather_object", "all_gather", "broadcast", "barrier"], refuse)
    with mock.patch.multiple(dist, all_reduce=counting, **others):
        yield sent


def warmed_up(case, dtype, events):
    """A model in DDP with a bucket for each tensor, whose next step makes no refresh."""

    def send(group, bucket):
        events.append(bucket.buffer().numel())
        future = group.allreduce(bucket.buffer().div_(2)).get_future()
        return future.then(lambda done: done.value()[0])

    model = Net(dtype=dtype, trunk=lambda: nn.Sequential(nn.Linear(5, 300), nn.Linear(300, 8)))
    parallel = DistributedDataParallel(model, bucket_cap_mb=1e-5)
    parallel.register_comm_hook(dist.group.WORLD, send)
    _, opt = case.start(model, partial(torch.optim.SGD, lr=1e-7))
    data = mine(batch(0, dtype=dtype))
    for _ in range(11):
        opt.zero_grad()
        case.backward(opt, parallel, data)
        opt.step()
    opt.zero_grad()
    events.clear()
    return parallel, opt, data, sum(p.numel() for p in model.parameters())


@SCENARIOS.over(ONE_PASS)
def ddp_sends_its_own_buckets_during_the_pass_and_we_one_small_message(case):
    for dtype, scaled in [(d, s) for d in (torch.float32, torch.bfloat16) for s in (False, True)]:
        parallel, opt, data, size = warmed_up(case, dtype, events := [])
        parallel.module.trunk[0].weight.register_hook(lambda _, e=events: e.append("last layer"))
        scaler = torch.amp.GradScaler("cpu", init_scale=2.0, enabled=scaled)
        with collectives() as ours:
            case.backward(opt, parallel, data, scaler=scaler)
            scaler.step(opt)
        assert 0 < events.index("last layer") < len(events) - 1
        events.remove("last layer")
        assert sum(events) == size
        assert len(ours) == 1 + (case.name == "alternating")  # which leaves heads unused
        assert ours[0] < size / 40


@SCENARIOS.over(ONE_PASS)
def four_calls_with_three_under_no_sync_send_one_gradient(case):
    parallel, opt, data, size = warmed_up(case, torch.float32, events := [])
    with collectives() as ours:
        for call in range(4):
            with parallel.no_sync() if call < 3 else nullcontext():
                case.backward(opt, parallel, data)
        opt.step()
    assert sum(events) == size
    assert sum(ours) < size / 10


@SCENARIOS.once
def exact_mode_sends_each_gradient_once():
    parallel, opt, data, size = warmed_up(EXACT, torch.float32, events := [])
    with collectives() as ours:
        EXACT.backward(opt, parallel, data)
    assert sum(events) == size
    assert sum(ours) < 3.1 * size
