"""Scenarios that the simulated device cannot stand in for. Only `gpu` runs them."""

import tempfile
import warnings
from functools import partial

import torch
import torch.distributed as dist
from torch import nn

from tests.devices.on_device import BATCHES, DEVICE, SCENARIOS, SGD, assert_close, network
from tests.optim.cases import AUTO, COMBINED, EXACT, MODES, ONE_PASS, flat, gradient, grads

DATA = [[part.to(DEVICE) for part in batch] for batch in BATCHES]
STILL = partial(torch.optim.SGD, lr=0)


def train(case, model, steps=8, forward=None, **options):
    _, opt = case.start(model.to(DEVICE), options.pop("optimizer", SGD), **options)
    for step in range(steps):
        opt.zero_grad()
        case.backward(opt, forward or model, DATA[step % len(DATA)])
        opt.step()
    return opt


def assert_gives_the_weighted_sum(case, model, reference, forward=None):
    """On every step of 30 that is taken."""
    _, opt = case.start(model, STILL)
    for step in range(30):
        opt.zero_grad()
        skipped, data = opt.summary().skipped, DATA[step % len(DATA)]
        case.backward(opt, model if forward is None else forward, data)
        opt.step()
        if opt.summary().skipped == skipped:
            total = opt.last.weights.float().to(DEVICE) @ torch.stack(reference(*data)[1])
            found, expected = grads(model.trunk), gradient(total, reference.trunk)
            assert (found - expected).norm() < 1e-3 * expected.norm()


@SCENARIOS.over([*MODES, COMBINED[0]])
def float16_under_a_scaler_trains_as_float32_does(case):
    model, start = network(64).to(DEVICE), flat(network(64).parameters())
    _, opt = case.start(model, SGD)
    scaler = torch.amp.GradScaler(DEVICE, init_scale=4.0)
    for data in DATA:
        opt.zero_grad()
        forward = torch.autocast(DEVICE, torch.float16)(model.forward)
        case.backward(opt, forward, data, scaler=scaler)
        scaler.step(opt)
        scaler.update()
    train(case, reference := network(64))
    found, expected = (flat(net.parameters()).cpu() - start for net in (model, reference))
    assert (found - expected).norm() < 0.05 * expected.norm()


@SCENARIOS.once
def tf32_stays_out_of_the_gram_matrix():
    rows = torch.randn(3, 4096, generator=torch.Generator().manual_seed(0)) + 1
    x = torch.zeros(4096, device=DEVICE, requires_grad=True)
    torch.set_float32_matmul_precision("high")
    try:
        record = EXACT.wrap(STILL([x])).backward((rows.to(DEVICE) * x).sum(1))
    finally:
        torch.set_float32_matmul_precision("highest")
    units = nn.functional.normalize(rows.double())
    torch.testing.assert_close(record.cosines, units @ units.T, atol=1e-6, rtol=0)


@SCENARIOS.over([AUTO, EXACT])
def a_compiled_model_gets_the_weighted_sum(case):
    """`Balanced` makes one pass, and so also takes the CUDA graphs of reduce-overhead."""
    model, reference = network().to(DEVICE), network().to(DEVICE)
    torch.compiler.reset()
    compiled = torch.compile(model, mode="reduce-overhead" if case is AUTO else None)
    assert_gives_the_weighted_sum(case, model, reference, compiled)


def cuda_graphs_get_the_weighted_sum():
    model, reference = network().to(DEVICE), network().to(DEVICE)
    model.trunk = torch.cuda.make_graphed_callables(model.trunk, (DATA[0][0].clone(),))
    assert_gives_the_weighted_sum(AUTO, model, reference)


def an_ordinary_step_waits_for_the_device_once(case):
    opt = train(case, model := network(), 11)
    opt.zero_grad()
    losses = model(*DATA[0])[1]
    torch.cuda.set_sync_debug_mode("warn")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            record = opt.backward(losses)
            opt.step()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert record.grad_norms is None
    assert sum("synchroniz" in str(warning.message) for warning in caught) == 1


@SCENARIOS.over([AUTO, EXACT])
def ddp_on_one_rank_changes_nothing(case):
    train(case, reference := network())
    with tempfile.TemporaryDirectory() as folder:
        backend = "nccl" if DEVICE == "cuda" else "gloo"
        dist.init_process_group(backend, f"file://{folder}/store", rank=0, world_size=1)
        try:
            model = network().to(DEVICE)
            train(case, model, forward=nn.parallel.DistributedDataParallel(model))
        finally:
            dist.destroy_process_group()
    assert_close(model.parameters(), reference.cpu().parameters())


if DEVICE == "cuda":
    SCENARIOS.once(cuda_graphs_get_the_weighted_sum)
    SCENARIOS.over(ONE_PASS)(an_ordinary_step_waits_for_the_device_once)
