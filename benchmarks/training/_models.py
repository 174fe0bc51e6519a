"""Trunks with linear heads, and one training step on them by each method."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

import torch_moo

CLASSES = 10


def _lenet() -> tuple[nn.Module, Tensor]:
    layers = [nn.Conv2d(1, 6, 5), nn.ReLU(), nn.MaxPool2d(2)]
    layers += [nn.Conv2d(6, 16, 5), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()]
    layers += [nn.Linear(576, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU()]
    return nn.Sequential(*layers), torch.randn(256, 1, 36, 36)


def _mlp() -> tuple[nn.Module, Tensor]:
    layers = [nn.Linear(784, 1024), nn.ReLU(), nn.Linear(1024, 1024), nn.ReLU()]
    return nn.Sequential(*layers, nn.Linear(1024, 256), nn.ReLU()), torch.randn(256, 784)


def _resnet() -> tuple[nn.Module, Tensor]:
    from torchvision.models import resnet18

    trunk = resnet18()
    trunk.fc = nn.Identity()
    return trunk, torch.randn(32, 3, 64, 64)


class _Transformer(nn.Module):
    def __init__(self, width: int = 128, layers: int = 2) -> None:
        super().__init__()
        self.embedding = nn.Embedding(1000, width)
        layer = nn.TransformerEncoderLayer(width, 4, 4 * width, dropout=0.0, batch_first=True)
        self.encoder = nn.TransformerEncoder(layer, layers)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.encoder(self.embedding(tokens)).mean(1)


def _tiny() -> tuple[nn.Module, Tensor]:
    return nn.Sequential(nn.Linear(10, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU()), torch.randn(
        32, 10
    )


TRUNKS: dict[str, Callable[[], tuple[nn.Module, Tensor]]] = {
    "lenet": _lenet,
    "mlp": _mlp,
    "resnet18": _resnet,
    "transformer": lambda: (_Transformer(), torch.randint(1000, (32, 32))),
    # With next to no arithmetic, its time is the host's, as that of any model is on a fast GPU.
    "deep": lambda: (_Transformer(8, 24), torch.randint(1000, (2, 4))),
    "tiny": _tiny,
}


class _Network(nn.Module):
    def __init__(self, trunk: nn.Module, heads: nn.ModuleList) -> None:
        super().__init__()
        self.trunk, self.heads = trunk, heads

    def forward(self, x: Tensor, labels: Iterable[Tensor]) -> tuple[Tensor, list[Tensor]]:
        z, pairs = self.trunk(x), zip(self.heads, labels, strict=True)
        return z, [nn.functional.cross_entropy(head(z), y) for head, y in pairs]


class Training:
    """A model, Adam and a method, such as ``sum``, a mode, ``goal`` or ``torchjd-1``.

    The rate is tiny, so that the work per step stays the same however many steps a method takes.
    """

    def __init__(
        self,
        model: str,
        m: int,
        method: str,
        rows: int | None = None,
        device: str = "cpu",
        ddp: bool = False,
    ) -> None:
        torch.manual_seed(0)
        self.trunk, inputs = TRUNKS[model]()
        self._x = inputs[:rows]
        with torch.no_grad():
            width = self.trunk(self._x[:2]).shape[1]
        self.heads = nn.ModuleList(nn.Linear(width, CLASSES) for _ in range(m))
        self._labels = torch.randint(CLASSES, (m, len(self._x))).to(device).unbind()
        self._x, self.device = self._x.to(device), torch.device(device)
        self.network: nn.Module = _Network(self.trunk, self.heads).to(device)
        if ddp:
            self.network = nn.parallel.DistributedDataParallel(self.network)
        self._method = method
        self.parameters = [*self.trunk.parameters(), *self.heads.parameters()]
        self.opt = torch.optim.Adam(self.parameters, lr=1e-6)
        if method in ("exact", "incremental", "tracked", "features"):
            mode = "exact" if method == "features" else method
            self.opt = torch_moo.CentralDescent(self.opt, mode=mode)
        elif method == "weighted_sum":
            self.opt = torch_moo.WeightedSum(self.opt)
        elif method in ("balanced", "combine", "goal"):
            goal = self.first_loss if method == "goal" else None
            self.opt = torch_moo.Balanced(self.opt, goal=goal)

    def step(self) -> None:
        self.opt.zero_grad()
        z, losses = self.network(self._x, self._labels)
        if self._method == "sum":
            sum(losses[1:], losses[0]).backward()
        elif self._method == "combine":
            self.opt.combine(losses).backward()
        elif self._method.startswith("torchjd"):
            chunk = 1 if self._method == "torchjd-1" else None
            torchjd_backward(losses, z, self.trunk, self.heads, parallel_chunk_size=chunk)
        else:
            self.opt.backward(losses, features=z if self._method == "features" else None)
        self.opt.step()

    def first_loss(self) -> Tensor:
        return nn.functional.cross_entropy(self.heads[0](self.trunk(self._x)), self._labels[0])


def torchjd_backward(
    losses: list[Tensor], z: Tensor, trunk: nn.Module, heads: Iterable[nn.Module], **options: Any
) -> None:
    """TorchJD's UPGrad, told which parameters are whose so that it need not search the graph."""
    from torchjd.aggregation import UPGrad
    from torchjd.autojac import jac_to_grad, mtl_backward

    shared, own = list(trunk.parameters()), [list(head.parameters()) for head in heads]
    mtl_backward(losses, z, tasks_params=own, shared_params=shared, **options)
    jac_to_grad(shared, UPGrad())
