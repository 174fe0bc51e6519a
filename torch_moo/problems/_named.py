"""The test problems of Liu and Vicente's Table 3, and DTLZ2."""

import math

import torch
from torch import Tensor

from torch_moo._errors import check_choice
from torch_moo.problems._function import FunctionProblem

_PAPER_NOISE = 0.1


def _split(x: Tensor) -> tuple[Tensor, Tensor]:
    return x[:, 0], 1 + 9 * x[:, 1:].mean(-1)


def _zdt1(x: Tensor) -> list[Tensor]:
    first, g = _split(x)
    return [first, g - (first * g).sqrt()]


def _zdt2(x: Tensor) -> list[Tensor]:
    first, g = _split(x)
    return [first, g - first**2 / g]


def _zdt3(x: Tensor) -> list[Tensor]:
    first, g = _split(x)
    return [first, g - (first * g).sqrt() - first * (10 * math.pi * first).sin()]


def _jos2(x: Tensor) -> list[Tensor]:
    first, g = _split(x)
    ratio = first / g
    return [first, g * (1 - ratio**0.25 - ratio**4)]


def _sp1(x: Tensor) -> list[Tensor]:
    a, b = x.unbind(-1)
    coupling = (a - b) ** 2
    return [(a - 1) ** 2 + coupling, (b - 3) ** 2 + coupling]


def _im1(x: Tensor) -> list[Tensor]:
    a, b = x.unbind(-1)
    return [2 * a.sqrt(), a * (1 - b) + 5]


def _two_wells(x: Tensor, centre: Tensor | float) -> list[Tensor]:
    # Not expm1: torch differentiates it through its result, which rounds to -1 far from the wells.
    # Through exp the gradient is tiny there, but still points the right way.
    return [1 - torch.exp(-(x - c).square().sum(-1)) for c in (centre, -centre)]


def _ff1(x: Tensor) -> list[Tensor]:
    return _two_wells(x, x.new_tensor([1, -1]))


def _mop2(x: Tensor) -> list[Tensor]:
    return _two_wells(x, x.shape[-1] ** -0.5)


# Each row is a bump: its height, sharpness and centre.
_FAR1_BUMPS = (
    [
        (-2, 15, 0.1, 0),
        (-1, 20, 0.6, 0.6),
        (1, 20, -0.6, 0.6),
        (1, 20, 0.6, -0.6),
        (1, 20, -0.6, -0.6),
    ],
    [
        (2, 20, 0, 0),
        (1, 20, 0.4, 0.6),
        (-1, 20, -0.5, 0.7),
        (-1, 20, 0.5, -0.7),
        (1, 20, -0.4, -0.8),
    ],
)


def _far1(x: Tensor) -> Tensor:
    bumps = x.new_tensor(_FAR1_BUMPS)
    distances = (x[:, None, None] - bumps[..., 2:]).square().sum(-1)
    return (bumps[..., 0] * torch.exp(-bumps[..., 1] * distances)).sum(-1)


def _sk1(x: Tensor) -> list[Tensor]:
    a = x[:, 0]
    return [(((a + 3) * a - 10) * a - 10) * a - 10, (((0.5 * a - 2) * a - 10) * a + 10) * a - 5]


def _mop1(x: Tensor) -> list[Tensor]:
    return [x[:, 0] ** 2, (x[:, 0] - 2) ** 2]


def _mop3(x: Tensor) -> list[Tensor]:
    mix = x.new_tensor([[0.5, 1.5], [1, 2], [-2, -1], [-1.5, -0.5]])
    here, target = (torch.cat([y.sin(), y.cos()], -1) @ mix for y in (x, x.new_tensor([1, 2])))
    return [1 + (target - here).square().sum(-1), (x + x.new_tensor([3, 1])).square().sum(-1)]


def _deb41(x: Tensor) -> list[Tensor]:
    a, b = x.unbind(-1)
    narrow, wide = torch.exp(-(((b - 0.2) / 0.004) ** 2)), torch.exp(-(((b - 0.6) / 0.4) ** 2))
    return [a, (2 - narrow - 0.8 * wide) / a]


def _dtlz2(x: Tensor) -> list[Tensor]:
    up, around = (x[:, :2] * (math.pi / 2)).unbind(-1)
    radius = 1 + (x[:, 2:] - 0.5).square().sum(-1)
    flat = radius * up.cos()
    return [flat * around.cos(), flat * around.sin(), radius * up.sin()]


# The function, and the lower and upper ends of its variables.
_PROBLEMS = {
    "ZDT1": (_zdt1, [0] * 30, 1),
    "ZDT2": (_zdt2, [0] * 30, 1),
    "ZDT3": (_zdt3, [0] * 30, 1),
    "JOS2": (_jos2, [0] * 10, 1),
    "SP1": (_sp1, [-1, -1], 5),
    "IM1": (_im1, [1, 1], [4, 2]),
    "FF1": (_ff1, [-4, -4], 4),
    "Far1": (_far1, [-1, -1], 1),
    "SK1": (_sk1, [-10], 10),
    "MOP1": (_mop1, [-10], 10),
    "MOP2": (_mop2, [-4] * 15, 4),
    "MOP3": (_mop3, [-math.pi] * 2, math.pi),
    "DEB41": (_deb41, [0.1, 0], 1),
    "DTLZ2": (_dtlz2, [0] * 12, 1),
}
_UNBOUNDED = ("SP1", "FF1", "SK1", "MOP1")  # Only their starting points lie within the ends.


def names() -> tuple[str, ...]:
    """Return the names that :func:`get` accepts.

    Example:
        >>> names()[:3]
        ('ZDT1', 'ZDT2', 'ZDT3')
    """
    return tuple(_PROBLEMS)


def get(name: str, *, noise: bool = False) -> FunctionProblem:
    """Return a test problem, whose objectives are named ``f1``, ``f2`` and so on.

    Thirteen have two objectives, and are those of Liu and Vicente, "The stochastic multi-gradient
    algorithm for multi-objective optimization and its application to supervised machine
    learning", Table 3. DTLZ2 has three objectives and 12 variables.

    Args:
        name: One of :func:`names`, in any case.
        noise: Take gradients at randomly moved points, as in the paper's section 7.3.1. The move
            is uniform on an interval a tenth as long as the variable's range.

    Example:
        >>> problem = get("MOP1")
        >>> problem.evaluate(torch.tensor([3.0])).tolist()
        [9.0, 1.0]
    """
    name = {known.casefold(): known for known in _PROBLEMS}.get(str(name).casefold(), name)
    check_choice("The problem's name", name, _PROBLEMS)
    check_choice("noise", noise, (False, True))
    function, low, high = _PROBLEMS[name]
    bounds = None if name in _UNBOUNDED else (low, high)
    problem = FunctionProblem(
        function, bounds=bounds, start=(low, high), noise=_PAPER_NOISE * noise
    )
    problem.names = tuple(f"f{int(position) + 1}" for position in problem.names)
    return problem
