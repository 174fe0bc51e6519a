"""DistributedDataParallel gives the result of one process."""

from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torch_moo
from tests.gradients.test_models import Embedded
from tests.optim.cases import EXACT, MODES, ONE_PASS, SUM, TRACKED, Case, Net, batch, flat, named
from tests.ranks.common import (
    SCENARIOS,
    UNIT,
    alone,
    assert_equals,
    assert_ranks_identical,
    mine,
    train,
)

RANDOM = Case("random-rule", partial(torch_moo.MultiObjective, rule=lambda g: torch.rand(len(g))))


@SCENARIOS.over([*MODES, UNIT])
def ddp_equals_one_process(case):
    copying = [{"find_unused_parameters": True}, {"static_graph": True}]  # the model's outputs
    for options in [{}, {"gradient_as_bucket_view": True}, *([] if case.features else copying)]:
        model, opt = case.start()
        train(case, opt, DistributedDataParallel(model, **options))
        reference, single = alone(case)
        assert_equals(model, case.train(single, reference, 6))
        torch.testing.assert_close(opt.last.losses, single.last.losses, equal_nan=True)


@SCENARIOS.over(MODES)
def ddp_accumulates_and_takes_a_plain_backward(case):
    def penalty(net):
        return 0.1 * sum(p.square().sum() for p in net.parameters())

    (model, opt), (reference, single) = case.start(), alone(case)
    parallel = DistributedDataParallel(model)
    for step in range(4):
        model.zero_grad()
        reference.zero_grad()
        with parallel.no_sync():
            case.backward(opt, parallel, mine(batch(step)))
        case.backward(opt, parallel, mine(batch(step + 9)))
        for data in (batch(step), batch(step + 9)):
            case.backward(single, reference, data)
        for net, optimizer in ((model, opt), (reference, single)):
            penalty(net).backward()
            optimizer.step()
    assert_equals(model, reference)


@SCENARIOS.over(MODES)
def ddp_with_a_task_absent_on_one_rank(case):
    (model, opt), (reference, single) = case.start(), alone(case)
    train(
        case,
        opt,
        DistributedDataParallel(model),
        form=lambda xs: [*xs[:2], None] if dist.get_rank() else xs,
    )
    for step in range(6):
        x, y = batch(step)
        z, losses = reference(x, y)
        losses[2] = 100 * (reference.heads[2](z[:8])[:, 0] - y[:8, 2]).square().mean()
        single.zero_grad()
        single.backward(losses, features=z if case.features else None)
        single.step()
    assert_equals(model, reference)


@SCENARIOS.over([*MODES, RANDOM])
def ddp_stays_identical_whatever_each_rank_lacks(case):
    torch.manual_seed(dist.get_rank())
    model, opt = case.start()

    def some(losses):
        return [[None, loss, lambda loss=loss: loss][torch.randint(3, ())] for loss in losses]

    train(case, opt, DistributedDataParallel(model), range(25), some)
    assert_ranks_identical(flat(model.parameters()))


@SCENARIOS.over(MODES)
def ddp_with_sketches_and_sparse_gradients(case):
    build = partial(Net, trunk=partial(Embedded, True, 5000))
    sgd = partial(torch.optim.SGD, lr=0.01)
    model, opt = case.start(build(), sgd)
    train(case, opt, DistributedDataParallel(model))
    reference, single = alone(case, build(), optimizer=sgd)
    assert_equals(model, case.train(single, reference, 6))


@SCENARIOS.over([EXACT, SUM])
def ddp_with_a_sparse_gradient_on_one_rank_only(case):
    tables = [
        nn.Embedding.from_pretrained(torch.ones(9, 2), False, sparse=kind) for kind in (True, False)
    ]
    for table in tables:
        model = nn.Sequential(table, nn.Linear(2, 1))
        opt = case.wrap(torch.optim.SGD(model.parameters()), process_group=dist.group.WORLD)
        losses = [
            model[1].bias.sum(),
            table(torch.tensor([0, 3, 3])).sum() if dist.get_rank() else None,
        ]
        opt.backward(losses)
    assert tables[0].weight.grad.is_sparse
    torch.testing.assert_close(tables[0].weight.grad.to_dense(), tables[1].weight.grad)


@SCENARIOS.over(MODES)
def ddp_skips_a_step_that_is_non_finite_on_one_rank(case):
    model, opt = case.start()
    parallel = DistributedDataParallel(model)
    factor = torch.nan if dist.get_rank() else 1
    with pytest.raises(torch_moo.NonFiniteError, match="'a'"):
        train(case, opt, parallel, form=lambda xs: named([xs[0] * factor, *xs[1:]]))
    train(case, opt, parallel, form=named)
    reference, single = alone(case)
    assert_equals(model, case.train(single, reference, 6))


@SCENARIOS.over([EXACT])
def ddp_ranks_that_disagree_all_raise(case):
    model, opt = case.start(process_group=dist.group.WORLD)
    with pytest.raises(ValueError, match="differ in their objectives"):
        train(case, opt, model, form=lambda xs: xs[: 2 + dist.get_rank()])
    with pytest.raises(ValueError, match="a scalar" if dist.get_rank() else "Another rank"):
        train(case, opt, model, form=lambda xs: [x.expand(1 + dist.get_rank()) for x in xs])


@SCENARIOS.over([EXACT])
def no_group_means_no_communication(case):
    model, opt = alone(case)
    case.train(opt, model, 1 + dist.get_rank())
    own = [dist.new_group([rank]) for rank in range(dist.get_world_size())][dist.get_rank()]
    twin, twin_opt = case.start(process_group=own)
    case.train(twin_opt, twin, 1 + dist.get_rank())
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))


@SCENARIOS.over(MODES)
def no_group_turns_ddp_off_too(case):
    (model, opt), (reference, single) = alone(case), alone(case)
    train(case, opt, DistributedDataParallel(model))
    train(case, single, reference)
    torch.testing.assert_close(flat(model.parameters()), flat(reference.parameters()))


@SCENARIOS.over([EXACT, TRACKED, SUM])
def ddp_takes_keys_that_come_and_go_on_each_rank(case):
    keys = [["ab", "a", "abc", "c", "ab"], ["ba", "b", "a", "c", "cb"]][dist.get_rank()]
    models = []
    for form in (
        lambda xs, k: {n: xs[n] for n in k},
        lambda xs, k: {n: xs[n] if n in k else 0 for n in xs},
    ):
        model, opt = case.start()
        parallel = DistributedDataParallel(model)
        for step, present in enumerate(keys):
            train(case, opt, parallel, [step], lambda xs, f=form, k=present: f(named(xs), k))
        assert model.heads[0].weight.grad is not None
        models.append(model)
    assert_equals(*models)


@SCENARIOS.over(MODES)
def ddp_serves_a_second_optimizer_a_loose_parameter_and_freezing(case):
    def run(parallel, data):
        model, loose = Net(), nn.Parameter(torch.ones((), dtype=torch.float64))
        model.heads[1].bias.requires_grad_(False)
        wrapped = parallel(model)
        held = [*model.trunk.parameters(), *model.heads[1:].parameters(), loose]
        opt = case.wrap(
            torch.optim.Adam(held, 1e-2), process_group=None if wrapped is model else "auto"
        )
        second = torch.optim.Adam(model.heads[0].parameters(), 1e-2)
        for step in range(8):
            model.zero_grad()
            loose.grad = None
            model.heads[1].bias.requires_grad_(step > 2)
            model.trunk[0].bias.requires_grad_(step < 5)
            case.backward(opt, wrapped, data(batch(step)), lambda xs: [*xs[:2], loose * xs[2]])
            opt.step()
            second.step()
        model.loose = loose
        return model

    assert_equals(run(DistributedDataParallel, mine), run(lambda model: model, lambda data: data))


@SCENARIOS.over(ONE_PASS)
def a_step_after_no_sync_alone_is_still_averaged(case):
    (model, opt), (reference, single) = case.start(), alone(case)
    parallel = DistributedDataParallel(model)
    with parallel.no_sync():
        train(case, opt, parallel)
    assert_equals(model, case.train(single, reference, 6))


@SCENARIOS.over(ONE_PASS)
def a_nan_under_no_sync_stops_the_step_on_every_rank(case):
    for last_call in (list, lambda xs: [None] * 3, None):
        model, opt = case.start()
        parallel = DistributedDataParallel(model)
        train(case, opt, parallel, range(3))
        opt.zero_grad()
        with parallel.no_sync():
            z, losses = parallel(*mine(batch(3)))
            z.register_hook(lambda gradient: gradient / dist.get_rank())
            opt.backward(losses)
        if last_call:
            case.backward(opt, parallel, mine(batch(4)), last_call)
        with pytest.raises(torch_moo.NonFiniteError):
            opt.step()


@SCENARIOS.over(["SteepestDescent", "ConjugateGradient", "IncrementalDescent"])
def a_full_batch_optimizer_under_ddp_equals_one_process(name):
    model, reference = Net(), Net()
    parallel = DistributedDataParallel(model)
    opt, single = (getattr(torch_moo, name)(net.parameters()) for net in (model, reference))
    for _ in range(5):
        opt.step(lambda: parallel(*mine(batch(0)))[1])
        single.step(lambda: reference(*batch(0))[1])
    assert opt.last.step_length > 0
    assert_equals(model, reference)
