"""A step that measures a vector of many losses, against TorchJD's ``backward`` and its mean."""

import argparse
import io
import time
from statistics import median

import torch
from torch import nn
from torchjd.aggregation import Mean
from torchjd.autojac import backward, jac_to_grad

import torch_moo


def measure(rows: int, outputs: int) -> tuple[float, float, float]:
    """The seconds of our step and of TorchJD's, and our state in megabytes."""
    model = nn.Sequential(nn.Linear(32, 128), nn.ReLU(), nn.Linear(128, outputs))
    x, parameters = torch.randn(rows, 32), list(model.parameters())

    def losses() -> torch.Tensor:
        return (model(x) - x[:, :1]).square().mean(int(rows > outputs))

    opt = torch_moo.Balanced(torch.optim.SGD(parameters, lr=1e-3))
    began = time.process_time()
    opt.backward(losses())
    opt.step()
    between = time.process_time()
    backward(losses())
    jac_to_grad(parameters, Mean())
    ended = time.process_time()
    torch.save(opt.state_dict(), file := io.BytesIO())
    return between - began, ended - between, file.tell() / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--losses", type=int, default=1000)
    m = parser.parse_args().losses
    torch.set_num_threads(1)
    print("| A loss for each | Seconds | Over TorchJD | State, MB |\n|---|---|---|---|")
    for name, shape in {"row": (m, 1), "output": (32, m)}.items():
        ours, theirs, state = map(median, zip(*(measure(*shape) for _ in range(3)), strict=True))
        print(f"| {name} | {ours:.2f} | {ours / theirs:.2f} | {state:.1f} |", flush=True)


if __name__ == "__main__":
    main()
