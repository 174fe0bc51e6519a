"""A physics-informed network for a vibrating string, trained on the plain sum and with Balanced.

The string follows u_tt = 4 u_xx, is held at both ends, and starts as a sine at rest. That makes
four losses. In their plain sum the equation's gradient drowns the others, and the network settles
on a wave that dies out. The picture shows the solution and both errors. Needs matplotlib.
"""

import argparse
import math

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_moo


class String(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        hidden = [layer for n in (2, 40, 40) for layer in (nn.Linear(n, 40), nn.Tanh())]
        self.layers = nn.Sequential(*hidden, nn.Linear(40, 1))

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        return self.layers(2 * torch.stack([x, t], -1) - 1)[..., 0]


def solution(x: Tensor, t: Tensor) -> Tensor:
    return torch.sin(math.pi * x) * torch.cos(2 * math.pi * t)


def slope(values: Tensor, along: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), along, create_graph=True)[0]


def losses(u: String) -> dict[str, Tensor]:
    x, t = torch.rand(128, requires_grad=True), torch.rand(128, requires_grad=True)
    inside, zero, places = u(x, t), torch.zeros(64, requires_grad=True), torch.rand(64)
    start = u(places, zero)
    errors = {
        "equation": slope(slope(inside, t), t) - 4 * slope(slope(inside, x), x),
        "ends": u(torch.randint(2, (64,)).float(), torch.rand(64)),
        "initial shape": start - torch.sin(math.pi * places),
        "initial speed": slope(start, zero),
    }
    # Two losses use these points. Their own gradient is of no use, and would cost another pass.
    zero.requires_grad_(False)
    return {name: error.square().mean() for name, error in errors.items()}


def train(wrapper: type, steps: int) -> String:
    torch.manual_seed(0)
    u = String()
    opt = wrapper(torch.optim.Adam(u.parameters(), lr=1e-2))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)
    for _ in range(steps):
        opt.zero_grad()
        opt.backward(losses(u))
        opt.step()
        schedule.step()
    if wrapper is torch_moo.Balanced:
        print(opt.summary())
    return u


def draw(panels: dict[str, Tensor], file: str) -> None:
    figure = Figure(figsize=(10, 3), layout="constrained")
    for axes, (title, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        style = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1, "origin": "lower", "aspect": "auto"}
        image = axes.imshow(values, extent=(0, 1, 0, 1), **style)
        axes.set(title=title, xlabel="time", ylabel="place on the string")
    figure.colorbar(image, ax=figure.axes)
    figure.savefig(file, dpi=110)


def main() -> dict[str, float]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="wave.png", help="where to save the picture")
    parser.add_argument("--quick", action="store_true", help="take 400 steps instead of 2,500")
    args = parser.parse_args()
    torch.set_num_threads(1)
    x, t = torch.meshgrid([torch.linspace(0, 1, 100)] * 2, indexing="ij")
    truth, errors = solution(x, t), {}
    panels = {"The solution": truth}
    for name, wrapper in (("plain sum", torch_moo.WeightedSum), ("Balanced", torch_moo.Balanced)):
        error = train(wrapper, 400 if args.quick else 2500)(x, t).detach() - truth
        errors[name] = float(error.norm() / truth.norm())
        panels[f"Error with {name}: {errors[name]:.1%}"] = error
    draw(panels, args.out)
    for name, error in errors.items():
        print(f"{name:10} relative error {error:.3f}")
    return errors


if __name__ == "__main__":
    main()
