"""Measure a vector of many losses, one for each row of a batch, against TorchJD's ``backward``."""

import argparse
import io
import time
from statistics import median

import torch
from torchjd.aggregation import Mean
from torchjd.autojac import backward, jac_to_grad

import torch_moo


def measure(m: int) -> tuple[float, float, float]:
    """The seconds of our measuring step and of TorchJD's step, and our state in megabytes."""
    model = torch.nn.Sequential(torch.nn.Linear(32, 128), torch.nn.ReLU(), torch.nn.Linear(128, 1))
    x, parameters = torch.randn(m, 32), list(model.parameters())
    opt = torch_moo.Balanced(torch.optim.SGD(parameters, lr=1e-3))
    began = time.process_time()
    opt.backward((model(x)[:, 0] - x[:, 0]).square())
    opt.step()
    between = time.process_time()
    backward((model(x)[:, 0] - x[:, 0]).square())
    jac_to_grad(parameters, Mean())
    ended = time.process_time()
    torch.save(opt.state_dict(), file := io.BytesIO())
    return between - began, ended - between, file.tell() / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--losses", type=int, default=1000)
    m = parser.parse_args().losses
    torch.set_num_threads(1)
    ours, theirs, state = map(median, zip(*(measure(m) for _ in range(3)), strict=True))
    print(
        f"{ours:.2f} s, which is {ours / theirs:.2f} times TorchJD's. The state is {state:.1f} MB."
    )


if __name__ == "__main__":
    main()
