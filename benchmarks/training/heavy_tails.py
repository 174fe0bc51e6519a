"""Two like regressions over 30,000 steps, of which one has rare labels that are far off.

It prints the range of the ratio of `Balanced`'s two weights, which should stay near 1, and its test
error beside the plain sum's.
"""

import argparse
from statistics import geometric_mean

import torch

from benchmarks.training._methods import Method, Wrapped, train
from benchmarks.training.jobs import Job, rare_labels

RATE = 3e-3


class Watched(Wrapped):
    """`Balanced`, with the ratio of its weights at every hundredth step."""

    def __init__(self, job: Job, rate: float) -> None:
        super().__init__(job, rate, "Balanced")
        self.ratios: list[float] = []
        self._steps = 0

    def backward(self, losses: dict[str, torch.Tensor]) -> None:
        super().backward(losses)
        self._steps += 1
        if self._steps % 100 == 0:
            flawed, clean = self.opt.last.weights.tolist()
            self.ratios.append(flawed / clean)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    torch.set_num_threads(1)
    print("| Seed | Sum | Balanced | Least ratio | Largest | Last |\n" + "|---" * 6 + "|")
    for seed in parser.parse_args().seeds:
        plain, ours = (train(rare_labels, method, RATE, seed) for method in (Method, Watched))
        with torch.no_grad():
            errors = [geometric_mean(each.job.errors("test")) for each in (plain, ours)]
        figures = *errors, min(ours.ratios), max(ours.ratios), ours.ratios[-1]
        print(f"| {seed} | {' | '.join(f'{figure:#.3g}' for figure in figures)} |", flush=True)


if __name__ == "__main__":
    main()
