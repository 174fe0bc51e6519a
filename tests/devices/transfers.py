"""Count what a step sends to and from the simulated device, after running every other scenario."""

import sys
from itertools import product
from pathlib import Path

import torch
from torch import nn

from tests.devices import simulated
from tests.devices.on_device import BATCHES, SCENARIOS
from tests.optim.cases import AUTO, EXACT, ONE_PASS, Net, named


def one_step(case, layers=1, dtype=torch.float32, scaled=False, steps=12):
    """An ordinary step's events: before its pass starts, and in all. ``None`` is a plain sum."""

    def trunk():
        return nn.Sequential(nn.Linear(5, 8), *(nn.Linear(8, 8) for _ in range(layers)))

    model = Net(dtype=dtype, trunk=trunk).to("sim")
    opt = torch.optim.SGD(model.parameters(), lr=1e-6, foreach=True)
    opt = case.wrap(opt) if case else opt
    scaler = torch.amp.GradScaler("sim", init_scale=2.0, enabled=scaled)
    data = [part.to(dtype).to("sim") for part in BATCHES[0]]
    for _ in range(steps):
        opt.zero_grad()
        z, losses = model(*data)
        with simulated.logged() as events:
            z.register_hook(lambda _, events=events: events.append("pass"))
            if case:
                opt.backward(named(losses), scaler=scaler if scaled else None)
            else:
                scaler.scale(sum(losses)).backward()
            scaler.step(opt)
            scaler.update()
    return events[: events.index("pass")], events


def transfers(events):
    return events.count("read") + events.count("upload")


@SCENARIOS.over(ONE_PASS)
def an_ordinary_step_makes_one_transfer_after_its_pass_is_queued(case):
    for dtype, scaled in product([torch.float32, torch.bfloat16], [False, True]):
        before, events = one_step(case, dtype=dtype, scaled=scaled)
        assert events.count("pass") == 1
        assert transfers(before) == 0
        assert transfers(events) - transfers(one_step(None, 1, dtype, scaled)[1]) == 1


@SCENARIOS.over(ONE_PASS)
def extra_operations_do_not_grow_with_the_shared_parameters(case):
    for dtype, scaled in product([torch.float32, torch.bfloat16], [False, True]):
        small, large = (
            len(one_step(case, layers, dtype, scaled)[1])
            - len(one_step(None, layers, dtype, scaled, 2)[1])
            for layers in (1, 6)
        )
        assert small == large


@SCENARIOS.once
def exact_mode_makes_one_read_and_one_more_of_a_loss_scale():
    for dtype, scaled in product([torch.float32, torch.bfloat16], [False, True]):
        plain = one_step(None, 1, dtype, scaled, 2)[1]
        assert (
            one_step(EXACT, 1, dtype, scaled, 2)[1].count("read") - plain.count("read")
            == 1 + scaled
        )


@SCENARIOS.once
def a_measuring_step_makes_few_uploads_however_many_tensors_there_are():
    def trunk():
        return nn.Sequential(
            nn.Linear(5, 64), *(nn.Linear(64, 64) for _ in range(20)), nn.Linear(64, 8)
        )

    model, opt = AUTO.start(Net(5, torch.float32, trunk).to("sim"))
    losses = model(*(part.to("sim") for part in BATCHES[0]))[1]
    with simulated.logged() as events:
        assert opt.backward(losses).grad_norms is not None
    assert events.count("upload") < 10


if __name__ == "__main__":
    simulated.install()
    torch.set_num_threads(1)
    SCENARIOS.run(Path(sys.argv[1]), *sys.argv[2:])
