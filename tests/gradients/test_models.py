"""Kinds of model that other ways of getting a Jacobian break on."""

import copy
from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from tests.optim.cases import (
    AUTO,
    CENTRAL,
    COMBINED,
    EXACT,
    MODES,
    Net,
    assert_same,
    batch,
    gradient,
    grads,
    over,
)


class Recurrent(nn.LSTM):
    def __init__(self):
        super().__init__(1, 8, batch_first=True)

    def forward(self, x):
        return super().forward(x[..., None])[0][:, -1]


class Attention(nn.TransformerEncoderLayer):
    def __init__(self):
        super().__init__(8, 2, 16, dropout=0.0, batch_first=True)

    def forward(self, x):
        return super().forward((x[..., None] * torch.arange(8)).sin()).mean(1)


class Sine(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sin()

    @staticmethod
    def backward(ctx, gradient):
        return torch.from_numpy(gradient.numpy() * ctx.saved_tensors[0].cos().detach().numpy())


class Custom(nn.Linear):
    def __init__(self):
        super().__init__(5, 8)

    def forward(self, x):
        return Sine.apply(super().forward(x))


class Checkpointed(nn.Sequential):
    def __init__(self, reentrant=False):
        super().__init__(nn.Linear(5, 8), nn.Tanh())
        self.reentrant = reentrant

    def forward(self, x):
        return checkpoint(super().forward, x.requires_grad_(), use_reentrant=self.reentrant)


class Embedded(nn.EmbeddingBag):
    def __init__(self, sparse, rows=40):
        super().__init__(rows, 8, sparse=sparse)

    def forward(self, x):
        return super().forward((x.abs() * 997).long() % self.num_embeddings)


class ChannelsLast(nn.Conv2d):
    def __init__(self):
        super().__init__(5, 8, 2, padding=1)
        self.to(memory_format=torch.channels_last)

    def forward(self, x):
        return super().forward(x[..., None, None]).tanh().mean((2, 3))


@over([case for case in MODES if case.name != "incremental"])
@pytest.mark.parametrize("trunk", [Recurrent, Attention, Custom, Checkpointed, ChannelsLast])
def test_the_gradient_is_the_weighted_sum_of_plain_gradients(case, trunk):
    model, opt = case.start(Net(trunk=trunk))
    for step in range(4):
        rows = torch.stack([gradient(loss, model.trunk) for loss in model(*batch(step))[1]])
        case.train(opt, model, [step])
        torch.testing.assert_close(grads(model.trunk), opt.last.weights @ rows)
        assert all(p.grad.stride() == p.stride() for p in model.trunk.parameters())


@pytest.mark.parametrize("trunk", [Recurrent, Attention, Custom, Checkpointed, ChannelsLast])
def test_incremental_mode_equals_exact_mode_while_nothing_moves(trunk):
    models = []
    for case in CENTRAL[:2]:
        model, opt = case.start(Net(trunk=trunk), partial(torch.optim.SGD, lr=0))
        models.append(case.train(opt, model, [0] * 4))
    torch.testing.assert_close(*map(grads, models))


def test_fsdp1_is_refused():
    from torch.distributed.fsdp._common_utils import _set_fsdp_flattened

    model, opt = EXACT.start()
    _set_fsdp_flattened(model.trunk[0].weight)  # FSDP1 itself needs an accelerator
    with pytest.raises(ValueError, match="fully_shard"):
        EXACT.train(opt, model, 1)


@over(MODES)
@pytest.mark.parametrize("rows", [40, 5000])
def test_sparse_embeddings_equal_dense_ones_and_stay_sparse(case, rows):
    sparse, dense = (Net(trunk=partial(Embedded, kind, rows)) for kind in (True, False))
    for model in (sparse, dense):
        case.train(case.start(model, partial(torch.optim.SGD, lr=0.01))[1], model, 7)
    assert sparse.trunk.weight.grad.is_sparse
    assert_same(sparse, dense)


@over(MODES)
def test_sparse_adam_trains_beside_adam_with_accumulation_and_resumes(case):
    def build(model):
        parts = torch.optim.SparseAdam(model.trunk.parameters(), 0.05)
        return case.wrap([parts, torch.optim.Adam(model.heads.parameters(), 0.05)])

    def train(opt, model, steps):
        for _ in range(steps):
            opt.zero_grad()
            for step in range(2):
                case.backward(opt, model, batch(step))
            opt.step()
        return torch.stack(model(*batch(0))[1])

    model = Net(trunk=partial(Embedded, True))
    opt = build(model)
    before = train(opt, model, 4)
    twin = copy.deepcopy(model)
    twin_opt = build(twin)
    twin_opt.load_state_dict(copy.deepcopy(opt.state_dict()))
    assert (train(opt, model, 30) < 0.7 * before).all()
    train(twin_opt, twin, 30)
    assert_same(model, twin)


def test_accumulated_sparse_gradients_are_solved_on_their_total():
    sparse, dense = (Net(trunk=partial(Embedded, kind)) for kind in (True, False))
    for model in (sparse, dense):
        _, opt = EXACT.start(model)
        for step in range(3):
            EXACT.backward(opt, model, batch(step))
    torch.testing.assert_close(grads(sparse), grads(dense))


@over(MODES)
def test_losses_may_come_from_separate_forward_passes(case):
    model = Net(trunk=lambda: nn.Sequential(nn.Linear(5, 8), nn.BatchNorm1d(8), nn.Tanh()))
    _, opt = case.start(model)
    plain = copy.deepcopy(model)
    passes = [model(*batch(k)) for k in range(3)]
    features = [z for z, _ in passes] if case.features else None
    record = opt.backward([losses[k] for k, (_, losses) in enumerate(passes)], features=features)
    rows = torch.stack([gradient(plain(*batch(k))[1][k], plain.trunk) for k in range(3)])
    torch.testing.assert_close(grads(model.trunk), record.weights @ rows)
    torch.testing.assert_close(list(model.buffers()), list(plain.buffers()))


def layered():
    return nn.Sequential(nn.Linear(5, 8), nn.LayerNorm(8), nn.ReLU(), nn.Linear(8, 8), nn.Tanh())


def test_compiled_models_equal_eager_ones_also_after_a_plain_step():
    compiled = Net(trunk=layered)
    start = copy.deepcopy(compiled.state_dict())
    compiled.trunk.compile(backend="aot_eager")
    sum(compiled(*batch(0))[1]).backward()
    for case in MODES[:-1]:  # Balanced leaves torch alone, and so makes one pass.
        compiled.load_state_dict(start)
        eager = Net(trunk=layered)
        for model in (compiled, eager):
            _, opt = case.start(model)
            if case is EXACT:
                case.train(opt, model, 1, lambda losses: losses[:1])
            case.train(opt, model, 6)
        assert_same(compiled, eager)


@over([case for case in MODES if not case.features])
def test_heads_inside_a_compiled_graph_are_still_heads(case):
    compiled, eager = Net(), Net()
    compiled.compile(backend="aot_eager")
    for model in (compiled, eager):
        loop = COMBINED[0] if case is AUTO and model is eager else case
        loop.train(case.start(model)[1], model, 24)
    assert_same(compiled, eager)


def test_features_from_inside_a_compiled_graph_are_refused():
    model, opt = EXACT.start()
    z, losses = torch.compile(model, backend="aot_eager")(*batch(0))
    with pytest.raises(ValueError, match="compile the trunk and the heads separately"):
        opt.backward(losses, features=z)
