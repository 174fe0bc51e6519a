"""Jobs whose terms are not peers, with the coefficients that their users would leave in."""

from functools import cache

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.training.jobs._data import HELD_OUT, fashion, small_fashion
from benchmarks.training.jobs._job import Job, fixed_generator, mlp, trunk

_LABELLED = 2000


def denoising() -> Job:
    """Rudin, Osher and Fatemi's total variation, on the pixels of eight noisy pictures."""
    clean = fashion()[0][:8]
    noisy = clean + 0.2 * torch.randn_like(clean)
    model = nn.ParameterDict({"pixels": torch.rand_like(clean)})

    def losses(_):
        x = model["pixels"]
        variation = x.diff(dim=1).abs().mean() + x.diff(dim=2).abs().mean()
        return {"fidelity": functional.mse_loss(x, noisy), "variation": 0.2 * variation}

    def errors(_):
        return [float(functional.mse_loss(model["pixels"], clean))]

    return Job(model, list, losses, errors, steps=400)


def lasso() -> Job:
    """Tibshirani's lasso: 8 of 200 inputs count, and there are 120 rows."""
    truth = functional.pad(torch.randn(8), (0, 192))
    x = torch.randn(120, 200)
    y = x @ truth + 0.5 * torch.randn(120)
    model = nn.Linear(200, 1, bias=False)

    def losses(rows):
        error = functional.mse_loss(model(x[rows])[:, 0], y[rows])
        return {"error": error, "l1": 0.15 * model.weight.abs().sum()}

    def errors(_):
        return [0.25 + float((model.weight[0] - truth).square().sum())]

    return Job(model, lambda: torch.randint(120, (32,)), losses, errors, steps=600)


def experts() -> Job:
    """Four experts and a router, with the two auxiliary terms of Zoph and others' ST-MoE."""
    x, y = _flat_fashion()
    model = nn.ModuleList([trunk(196), nn.Linear(64, 4), nn.Linear(64, 40)])

    def losses(rows):
        z = model[0](x[rows])
        scores = model[1](z)
        gates = scores.softmax(1)
        logits = (gates[..., None] * model[2](z).view(-1, 4, 10)).sum(1)
        load = functional.one_hot(gates.argmax(1), 4).float().mean(0)
        return {
            "class": functional.cross_entropy(logits, y[rows]),
            "load": 0.01 * 4 * load @ gates.mean(0),
            "z": 0.001 * scores.logsumexp(1).square().mean(),
        }

    return _classifier(model, losses, labelled=20_000)


def centres() -> Job:
    """Wen, Zhang, Li and Qiao's centre loss, which draws each class's features together."""
    x, y = _flat_fashion()
    model = nn.ModuleList([trunk(196), nn.Linear(64, 10), nn.Embedding(10, 64)])

    def losses(rows):
        z = model[0](x[rows])
        return {
            "class": functional.cross_entropy(model[1](z), y[rows]),
            "centre": 0.003 * (z - model[2](y[rows])).square().sum(1).mean(),
        }

    return _classifier(model, losses)


def confidence() -> Job:
    """Pereyra and others' penalty on confident outputs: the negative entropy."""
    x, y = _flat_fashion()
    model = mlp(196, 96, 10)

    def losses(rows):
        logs = model(x[rows]).log_softmax(1)
        entropy = -(logs.exp() * logs).sum(1).mean()
        return {"class": functional.nll_loss(logs, y[rows]), "entropy": -0.2 * entropy}

    return _classifier(model, losses)


def bottleneck() -> Job:
    """Alemi, Fischer, Dillon and Murphy's variational information bottleneck."""
    x, y = _flat_fashion()
    model = nn.ModuleList([mlp(196, 96, 32), nn.Linear(16, 10)])

    def losses(rows):
        mean, raw = model[0](x[rows]).chunk(2, 1)
        spread = functional.softplus(raw - 1) + 1e-6
        logits = model[1](mean + spread * torch.randn_like(mean))
        kl = ((mean.square() + spread.square() - 1) / 2 - spread.log()).sum(1).mean()
        return {"class": functional.cross_entropy(logits, y[rows]), "kl": 0.01 * kl}

    return _classifier(model, losses)


def consolidation() -> Job:
    """Kirkpatrick and others' elastic weight consolidation: learn permuted pixels, keep the old."""
    x, y = _flat_fashion()
    model, order = mlp(196, 96, 10), torch.randperm(196, generator=fixed_generator())
    start, importance = _first_task()
    model.load_state_dict(start)

    def losses(rows):
        moved = (
            (importance[name] * (p - start[name]).square()).sum()
            for name, p in model.named_parameters()
        )
        new = functional.cross_entropy(model(x[rows][:, order]), y[rows])
        return {"new task": new, "consolidation": 50 * sum(moved)}

    def errors(split):
        rows = HELD_OUT[split]
        both = model(torch.cat([x[rows], x[rows][:, order]])).argmax(1)
        return [float((both != y[rows].repeat(2)).float().mean())]

    return Job(model, lambda: torch.randint(20_000, (64,)), losses, errors, steps=600)


def factorisation() -> Job:
    """Koren, Bell and Volinsky's factorisation: rank 12 fitted to noisy ratings of rank 4."""
    truth = torch.randn(150, 4) @ torch.randn(4, 100) / 2
    ratings, is_seen = truth + 0.5 * torch.randn_like(truth), torch.rand_like(truth) < 0.2
    seen = is_seen.nonzero()
    model = nn.ParameterList(0.1 * torch.randn(count, 12) for count in truth.shape)

    def losses(pairs):
        users, items = model[0][pairs[:, 0]], model[1][pairs[:, 1]]
        error = functional.mse_loss((users * items).sum(1), ratings[pairs[:, 0], pairs[:, 1]])
        return {"error": error, "norm": 0.1 * (users.square() + items.square()).sum(1).mean()}

    def errors(_):
        return [float((model[0] @ model[1].T - ratings)[~is_seen].square().mean().sqrt())]

    return Job(model, lambda: seen[torch.randint(len(seen), (256,))], losses, errors, steps=600)


def eikonal() -> Job:
    """Gropp and others' implicit geometric regularisation: a square's distance, from its edge."""
    model = mlp(2, 48, 48, 1, activation=nn.SiLU)

    def distance(points):
        beyond = points.abs() - 0.5
        return beyond.relu().norm(dim=1) + beyond.amax(1).clamp(max=0)

    def batch():
        points = 2 * torch.rand(2, 64, 2) - 1
        size = points[0].abs().amax(1, keepdim=True)
        return 0.5 * points[0] / size, (points[0] / size).trunc(), points[1]

    def losses(batch):
        edge, normals, free = batch
        points = torch.cat([edge, free]).requires_grad_()
        values = model(3 * points)[:, 0]
        (slopes,) = torch.autograd.grad(values.sum(), points, create_graph=True)
        return {
            "surface": values[:64].abs().mean(),
            "normals": (slopes[:64] - normals).norm(dim=1).mean(),
            "eikonal": 0.1 * (slopes[64:].norm(dim=1) - 1).square().mean(),
        }

    def errors(_):
        grid = torch.cartesian_prod(*[torch.linspace(-1, 1, 48)] * 2)
        return [float((model(3 * grid)[:, 0] - distance(grid)).abs().mean())]

    return Job(model, batch, losses, errors, steps=600)


def ritz() -> Job:
    """E and Yu's deep Ritz method for -u'' = pi^2 sin(pi x): an energy, and a boundary penalty."""
    model, grid = mlp(1, 32, 32, 1, activation=nn.Tanh), torch.linspace(0, 1, 100)[:, None]

    def losses(x):
        u = model(4 * x.requires_grad_() - 2)
        (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
        return {
            "energy": (slope.square() / 2 - torch.pi**2 * (torch.pi * x).sin() * u).mean(),
            "boundary": 200 * model(torch.tensor([[-2.0], [2.0]])).square().mean(),
        }

    def errors(_):
        return [float((model(4 * grid - 2) - (torch.pi * grid).sin()).square().mean().sqrt())]

    return Job(model, lambda: torch.rand(128, 1), losses, errors, steps=1000)


def _classifier(model: nn.Module, losses, labelled: int = _LABELLED) -> Job:
    """Judged by its loss "class" on unseen rows."""

    def errors(split):
        return [float(losses(HELD_OUT[split])["class"])]

    return Job(model, lambda: torch.randint(labelled, (64,)), losses, errors, steps=600)


@cache
def _flat_fashion() -> tuple[Tensor, Tensor]:
    images, labels = small_fashion()
    return images.flatten(1) - 0.3, labels


@cache
def _first_task() -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """A classifier of the pixels as they are, and the diagonal of its Fisher information."""
    x, y = _flat_fashion()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = mlp(196, 96, 10)
        opt = torch.optim.Adam(model.parameters(), 3e-3)
        for rows in torch.randint(20_000, (600, 64)):
            opt.zero_grad()
            functional.cross_entropy(model(x[rows]), y[rows]).backward()
            opt.step()
    importance = {name: torch.zeros_like(p) for name, p in model.named_parameters()}
    for row in range(500):
        model.zero_grad()
        functional.cross_entropy(model(x[row]), y[row]).backward()
        for name, p in model.named_parameters():
            importance[name] += p.grad.square() / 500
    return model.state_dict(), importance
