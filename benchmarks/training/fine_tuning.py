"""The two examples of fine-tuning, against the plain sum and a sweep of five fixed weightings.

The rivals run in a Trainer that has nothing of ours. Each run has a process of its own, on one
thread, for its peak memory. Times are CPU seconds of training. Finished runs are kept in results/:
delete a line there to repeat it.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import fmean, median
from typing import Any

import torch
import transformers

import torch_moo
from benchmarks.training._results import Results
from examples.fine_tuning import lora_with_limit as lora
from examples.fine_tuning import mixture_with_goal as mixture

Weights = dict[str, float] | None  # None stands for one run of Balanced
Line = dict[str, Any]

SWEEPS: dict[str, list[Weights]] = {
    "lora": [{"kl": weight} for weight in (1, 1.5, 2, 3, 5)],
    "mixture": [
        {"comments": comments, "mislabelled": mislabelled}
        for comments, mislabelled in ((1, 1), (0.1, 0.1), (1, 0.1), (1, 0.01), (10, 0.01))
    ],
}
_WINDOW = 20  # steps in the running mean of the KL


def _summing(weights: dict[str, float], losses: Any) -> type:
    class Plain(transformers.Trainer):
        def compute_loss(self, model: Any, inputs: Any, *_: Any, **__: Any) -> Any:
            return sum(weights.get(k, 1) * loss for k, loss in losses(model, inputs).items())

    return Plain


def _timed(trainer: transformers.Trainer) -> Line:
    began = time.process_time()
    trainer.train()
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    trainer.model.eval()
    return {"seconds": round(time.process_time() - began, 1), "megabytes": round(megabytes)}


def _lora(weights: Weights, out: Path) -> Line:
    (train, held_out), kls, losses = lora.passages(), [], lora.losses

    def noting(model: Any, ids: torch.Tensor) -> dict[str, torch.Tensor]:
        found = losses(model, ids)
        kls.append(found["kl"].item())
        return found

    lora.losses = noting
    kind: Any = partial(lora.Trainer, wrap=partial(torch_moo.Balanced, limits={"kl": lora.LIMIT}))
    if weights is not None:
        kind = _summing(weights, lambda model, inputs: noting(model, inputs["ids"]))
    trainer = kind(lora.network(), lora.settings(out, 200), train_dataset=train)
    cost = _timed(trainer)
    means = torch.tensor(kls).unfold(0, _WINDOW, 1).mean(1).tolist()
    with torch.no_grad():
        parts = torch.stack([row["ids"] for row in held_out]).split(8)
        found = [losses(trainer.model, ids) for ids in parts]
    text, kl = (round(fmean(float(each[name]) for each in found), 4) for name in ("text", "kl"))
    trained = {"highest KL": round(max(means), 4), "last KL": round(means[-1], 4)}
    return {"test": text, "test KL": kl, **trained, **cost}


def _mixture(weights: Weights, out: Path) -> Line:
    train, validation, test = mixture.data_sets(400)
    kind: Any = partial(mixture.Trainer, wrap=torch_moo.Balanced, goal="docstrings")
    if weights is not None:
        kind = _summing(weights, lambda model, inputs: model(**inputs))
    data = {"train_dataset": train, "eval_dataset": validation, "data_collator": mixture.only}
    trainer = kind(mixture.Classifier(), mixture.settings(out, 400), **data)
    cost = _timed(trainer)
    with torch.no_grad():
        return {
            name: round(fmean(float(trainer.model(**batch)["docstrings"]) for batch in batches), 4)
            for name, batches in (("validation", validation), ("test", test))
        } | cost


def _in_a_process(job: str, weights: Weights) -> Line:
    command = [sys.executable, "-m", __spec__.name, "--one", json.dumps([job, weights])]
    return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])


def table(job: str) -> None:
    results = Results("fine_tuning")
    runs = [
        results.get(job, partial(_in_a_process, job, weights), weights=weights)
        for weights in [None, *SWEEPS[job]]
    ]
    usual = {key: median(run[key] for run in runs[1:]) for key in ("seconds", "megabytes")}
    keys = [key for key in runs[0] if key not in ("method", "weights", *usual)]
    print(f"| {job} | {' | '.join(keys)} | time | memory |\n" + "|---" * (len(keys) + 3) + "|")
    for run in runs:
        costs = (f"{run[key] / usual[key]:.2f}" for key in usual)
        print("", run["weights"] or "Balanced", *(run[key] for key in keys), *costs, "", sep=" | ")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=SWEEPS, default=list(SWEEPS))
    parser.add_argument("--one", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.one is None:
        for job in args.jobs:
            table(job)
        return
    job, weights = json.loads(args.one)
    torch.set_num_threads(1)
    transformers.set_seed(0)
    with tempfile.TemporaryDirectory() as out:
        print(json.dumps({"lora": _lora, "mixture": _mixture}[job](weights, Path(out))))


if __name__ == "__main__":
    main()
