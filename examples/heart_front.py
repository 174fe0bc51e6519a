"""Trace the trade-off between two groups of patients in heart_scale with PF-SMG.

Each group's objective is its logistic loss: equation 28 of Liu and Vicente, "The stochastic
multi-gradient algorithm for multi-objective optimization and its application to supervised machine
learning". Both losses are convex, so scikit-learn can give the exact front to plot it over.
"""

import argparse
import os
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression

from torch_moo import problems
from torch_moo.front import hypervolume_share, trace

URL = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary/heart_scale"
PENALTY = 1e-3


def reference_front(features, labels, groups):
    """The two losses at the minimisers of 201 weighted sums, each solved by Newton's method."""
    first, front = groups == 1, []
    model = LogisticRegression(C=1 / PENALTY, solver="newton-cholesky", tol=1e-10, warm_start=True)
    for share in np.clip(np.sin(np.linspace(0, np.pi / 2, 201)) ** 2, 1e-6, 1 - 1e-6):
        weights = np.where(first, share / first.sum(), (1 - share) / (~first).sum())
        margins = labels * model.fit(features, labels, weights).decision_function(features)
        losses = np.logaddexp(0, -margins) + PENALTY / 2 * (model.coef_**2).sum()
        front.append([losses[first].mean(), losses[~first].mean()])
    return np.array(front)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, default=os.environ.get("TORCH_MOO_DATA") or "data")
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the plot")
    parser.add_argument("--quick", action="store_true", help="stop at 100 points, not 1,500")
    args = parser.parse_args()
    file = args.data_dir / "heart_scale"
    if not file.is_file():
        parser.error(f"{file} is missing. Get it from {URL}, or point --data-dir at a copy.")

    sparse, labels = load_svmlight_file(str(file))
    features = sparse.toarray()
    groups = np.where(features[:, 1] == 1, 1, 2)  # The second feature is the patient's sex.
    problem = problems.group_logistic(features, labels, groups, penalty=PENALTY, batch_size=32)
    short = {"max_points": 100, "iterations": 300} if args.quick else {}
    front = trace(problem, method="pf_smg", **short)

    reference = reference_front(features, labels, groups)
    share = hypervolume_share(front, reference)
    print(f"PF-SMG: {len(front)} points, {share:.3f} of the reference front's hypervolume")

    figure = Figure(figsize=(6, 4.2), layout="constrained")
    axes = figure.add_subplot(xlabel="loss of group 1", ylabel="loss of group 2")
    axes.plot(*reference.T, color="#999999", label="reference front")
    axes.plot(*front.values.numpy().T, ".", ms=3, color="#1f6fb2", label="PF-SMG")
    axes.set_title("heart_scale, split by sex")
    axes.legend(frameon=False)
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "heart_front.png", dpi=110)
    print(f"Wrote {args.out / 'heart_front.png'}")


if __name__ == "__main__":
    main()
