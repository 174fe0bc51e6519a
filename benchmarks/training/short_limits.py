"""Short runs that start inside a limit, through ``combine``, against the best fixed weight.

A small language model is trained on Python's reference manual. LoRA then teaches it the source of
asyncio, under a limit on the KL divergence. Each part of the control is also turned off in turn.
"""

import argparse
import math
import sysconfig
import warnings
from functools import cache
from pathlib import Path
from pydoc_data.topics import topics
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

import torch_moo
from torch_moo.weightings import _limits

WIDTH, CONTEXT, LETTERS = 192, 8, 96
_WINDOW, _END = 10, 20  # steps in the running mean, and in the mean at the end


class Setting(NamedTuple):
    limit: float
    rate: float
    rows: int
    decays: bool = True
    optimizer: str = "Adam"


SETTINGS = [
    Setting(0.05, 4e-3, 64),
    Setting(0.01, 3e-3, 64),
    Setting(0.1, 1e-2, 32),
    Setting(0.03, 2e-3, 128, decays=False),
    Setting(0.03, 1e-1, 64, optimizer="SGD"),
]
WITHOUT = {
    "nothing": ("_MARGIN", _limits._MARGIN),
    "the margin": ("_MARGIN", 0),
    "looking ahead": ("_HORIZON", 0),
    "the proportional part": ("_PROPORTIONAL", 0),
    "the integral part": ("_INTEGRAL", 0),
}


class Model(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embed, self.out = nn.Embedding(LETTERS, WIDTH // CONTEXT), nn.Linear(WIDTH, LETTERS)
        self.layers = nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in range(3))

    def forward(self, windows: Tensor, lora: list[Tensor] | None = None) -> Tensor:
        state = self.embed(windows[:, :-1]).flatten(1)
        for k, layer in enumerate(self.layers):
            normed = functional.layer_norm(state, [WIDTH])
            change = 2 * normed @ lora[2 * k] @ lora[2 * k + 1] if lora else 0
            state = state + functional.gelu(layer(normed) + change)
        return self.out(functional.layer_norm(state, [WIDTH])).log_softmax(1)


def _windows(texts: list[str]) -> Tensor:
    letters = torch.tensor(list(" ".join(" ".join(texts).split()).encode()))
    return (letters - 31).clamp(0, LETTERS - 1).unfold(0, CONTEXT + 1, 1)


@cache
def _base_and_task() -> tuple[Model, Tensor]:
    torch.manual_seed(0)
    model, manual = Model(), _windows(list(topics.values()))
    adam = torch.optim.AdamW(model.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.LinearLR(adam, 1, 0, 1200)
    for rows in torch.randint(len(manual), (1200, 256)):
        adam.zero_grad()
        functional.nll_loss(model(manual[rows]), manual[rows, -1]).backward()
        adam.step()
        schedule.step()
    files = sorted(Path(sysconfig.get_path("stdlib"), "asyncio").glob("*.py"))
    return model.requires_grad_(False), _windows([file.read_text("utf-8") for file in files])


def run(setting: Setting, seed: int, weight: float | None = None) -> tuple[float, ...]:
    """The final main loss. Over the limit: the final KL, and its highest and last running mean."""
    model, task = _base_and_task()

    def losses(windows: Tensor) -> dict[str, Tensor]:
        now = model(windows, lora)
        kl = functional.kl_div(now, model(windows), reduction="batchmean", log_target=True)
        return {"main": functional.nll_loss(now, windows[:, -1]), "kl": kl}

    torch.manual_seed(seed)
    pairs = [(torch.randn(WIDTH, 8) / 24, torch.zeros(8, WIDTH)) for _ in model.layers]
    lora, seen = [factor.requires_grad_() for pair in pairs for factor in pair], []
    options = {"momentum": 0.9} if setting.optimizer == "SGD" else {}
    opt = getattr(torch.optim, setting.optimizer)(lora, setting.rate, **options)
    if weight is None:
        opt = torch_moo.Balanced(opt, limits={"kl": setting.limit})
    schedule = torch.optim.lr_scheduler.LinearLR(opt, 1, 1 - setting.decays, 200)
    for starts in torch.randint(len(task) - 32, (200, setting.rows // 32, 1)):
        found = losses(task[(starts + torch.arange(32)).flatten()])
        opt.zero_grad()
        (opt.combine(found) if weight is None else found["main"] + weight * found["kl"]).backward()
        nn.utils.clip_grad_norm_(lora, 1.0)
        opt.step()
        schedule.step()
        seen.append(found["kl"].item())
    with torch.no_grad():
        main, kl = map(float, losses(task[::101]).values())
    peak = torch.tensor(seen).unfold(0, _WINDOW, 1).mean(1).max().item()
    return main, *(x / setting.limit for x in (kl, peak, float(np.mean(seen[-_END:]))))


@cache
def best_fixed(setting: Setting, seed: int) -> float:
    """The main loss of a weight that just meets the limit. The weight is the front's slope."""
    weight = 1.5
    for _ in range(6):
        main, kl, *_ = run(setting, seed, weight)
        if abs(math.log(kl)) < 0.1:
            break
        weight *= min(max(kl, 1 / 3), 3)
    return main + weight * setting.limit * (kl - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[3, 4, 5, 6])
    cases = [(setting, seed) for seed in parser.parse_args().seeds for setting in SETTINGS]
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    print("| Without | Highest KL | Last KL | Final model's KL | Main loss, at worst |")
    print("|---" * 5 + "|")
    for part, change in WITHOUT.items():
        with mock.patch.object(_limits, *change):
            mains, finals, peaks, lasts = np.array([run(*case) for case in cases]).T
        mains /= [best_fixed(*case) for case in cases]
        ends = " | ".join(f"{kls.min():.2f} to {kls.max():.2f}" for kls in (lasts, finals))
        print(f"| {part} | {peaks.max():.2f} | {ends} | {mains.max():.3f} |")


if __name__ == "__main__":
    main()
