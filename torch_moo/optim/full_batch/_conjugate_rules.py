"""The five conjugate directions.

Each rule takes the gradients here and the previous step, and returns a direction, or ``None`` to
restart. With δ the steepest direction and d the previous one, φ(v) = max_i g_i·v. The labels are
those of Berkemeier and Sonntag, "Nonlinear conjugate gradient methods with guaranteed descent for
multi-objective optimization".
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_moo.optim.full_batch._common_descent import Gradients
from torch_moo.optim.full_batch._hull import combine, products
from torch_moo.qp import cone_multipliers


class Previous(NamedTuple):
    """The last step's ``jacobian`` (m, n), ``steepest`` direction and ``direction`` taken."""

    jacobian: Tensor
    steepest: Tensor
    direction: Tensor

    @property
    def squared_criticality(self) -> float:
        return float(self.steepest @ self.steepest)


def fr_restart(here: Gradients, previous: Previous) -> Tensor | None:
    """FR MOI, with the case split of its proof: the printed one is inverted."""
    now, before = (products(at.jacobian, previous.direction) for at in (here, previous))
    change = now.max() - before.max()
    return _fletcher_reeves(here, previous, change) if change >= 0 else None


def fr_maximin(here: Gradients, previous: Previous) -> Tensor:
    """FR MOII. Every g_v·δ is negative, so for any v the largest θ solves the inner problem."""
    now, before = (products(at.jacobian, previous.direction) for at in (here, previous))
    return _fletcher_reeves(here, previous, (now - before).max())


def prp_three_term(here: Gradients, previous: Previous) -> Tensor:
    """PRP MOI: δ + β(w) d - θ(w) y with y = δ_previous - δ, and w from a max-min problem."""
    difference = previous.steepest - here.steepest.direction
    along_direction = products(here.jacobian, previous.direction)
    along_difference = products(here.jacobian, difference)
    betas = along_difference / previous.squared_criticality
    thetas = along_direction / previous.squared_criticality
    # slopes[v, w] is objective v's slope along the direction built from objective w.
    slopes = np.outer(along_direction, betas) - np.outer(along_difference, thetas)
    slopes += here.steepest.slopes[:, None]
    w = slopes[slopes.min(axis=1).argmax()].argmin()
    beta, theta = float(betas[w]), float(thetas[w])
    return here.steepest.direction + beta * previous.direction - theta * difference


def prp_cone(here: Gradients, previous: Previous) -> Tensor | None:
    """PRP MOII: δ plus the projection of βd on the cone of directions that raise no objective."""
    momentum = _polak_ribiere(here, previous)
    multipliers = cone_multipliers(here.gram, products(here.jacobian, momentum))
    if multipliers is None:
        return None
    projection = momentum - combine(multipliers, here.jacobian)
    # Near a critical point the cone is a thin wedge, and the Gram matrix's rounding can leave the
    # projection just outside it. Every slope along δ is negative, so a little more δ mends that.
    excess = (products(here.jacobian, projection) / -here.steepest.slopes).max()
    return projection + (1 + float(np.clip(excess, 0, 0.1))) * here.steepest.direction


def prp_plane(here: Gradients, previous: Previous) -> Tensor | None:
    """PRP MOII with the remark's hyperplane: project βd across one gradient, chosen by min-max."""
    momentum = _polak_ribiere(here, previous)
    along = products(here.jacobian, momentum)
    shares = along / here.gram.diagonal()
    # slopes[v, w] is objective v's slope along the projection across gradient w.
    slopes = along[:, None] - here.gram * shares
    np.fill_diagonal(slopes, 0)
    # Every plane that raises no objective ties at 0 in the min-max problem. Take the nearest.
    (admissible,) = np.nonzero(slopes.max(axis=0) <= 1e-6 * here.steepest.norm**2)
    if len(admissible) == 0:
        return None
    w = admissible[(along * shares)[admissible].argmin()]
    return here.steepest.direction + momentum - float(shares[w]) * here.jacobian[w]


def _fletcher_reeves(here: Gradients, previous: Previous, slope_change: float) -> Tensor:
    theta = float(slope_change) / previous.squared_criticality
    beta = here.steepest.norm**2 / previous.squared_criticality
    return theta * here.steepest.direction + beta * previous.direction


def _polak_ribiere(here: Gradients, previous: Previous) -> Tensor:
    change = products(previous.jacobian, here.steepest.direction).max() - here.steepest.slopes.max()
    return float(change) / previous.squared_criticality * previous.direction


RULES: dict[str, Callable[[Gradients, Previous], Tensor | None]] = {
    rule.__name__: rule for rule in (fr_restart, fr_maximin, prp_three_term, prp_cone, prp_plane)
}
