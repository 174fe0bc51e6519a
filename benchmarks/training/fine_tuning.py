"""The two examples of fine-tuning, against the plain sum and a sweep of five fixed weightings.

The rivals run in a Trainer that has nothing of ours. Each run has a process of its own, on one
thread. Finished runs are kept in results/: delete a line there to repeat it. It needs Linux.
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
from statistics import fmean
from typing import Any

import torch
import transformers

import torch_moo
from benchmarks.training._results import Results
from examples.fine_tuning import lora_with_limit as lora
from examples.fine_tuning import mixture_with_goal as mixture

Line = dict[str, Any]

# The first of each is the plain sum.
SWEEPS = {
    "lora": [{"kl": weight} for weight in (1, 1.5, 2, 3, 5)],
    "mixture": [
        {"comments": comments, "mislabelled": mislabelled}
        for comments, mislabelled in ((1, 1), (1, 0.1), (1, 0.01), (1, 0.001), (0.1, 0.001))
    ],
}
OURS = {"lora": [{"limit": 0.05}, {"limit": 0.02}], "mixture": [{"goal": "docstrings"}]}
SEEDS = {"lora": [1], "mixture": [1, 2, 5, 6]}  # The rule was shaped on seeds 0, 3 and 4.
_WINDOW = 20  # steps in the running mean of the KL
_MET = 1.1  # of a limit
_TURN = "Your turn"


class _Waits(transformers.TrainerCallback):
    """After each step, until the parent has let the other runs take theirs."""

    def on_step_end(self, *_: Any, **__: Any) -> None:
        input(f"{_TURN}\n")


def _summing(weights: dict[str, float], losses: Any) -> type:
    class Plain(transformers.Trainer):
        def compute_loss(self, model: Any, inputs: Any, *_: Any, **__: Any) -> Any:
            return sum(weights.get(k, 1) * loss for k, loss in losses(model, inputs).items())

    return Plain


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _train(trainer: transformers.Trainer, seed: int, megabytes_before: float) -> Line:
    trainer.args.seed += seed
    trainer.remove_callback(transformers.ProgressCallback)
    trainer.add_callback(_Waits())
    began = time.process_time()
    trainer.train()
    trainer.model.eval()
    seconds = time.process_time() - began
    return {"seconds": round(seconds, 1), "megabytes": round(_peak() - megabytes_before)}


def _lora(how: Line, seed: int, out: Path) -> Line:
    (train, held_out), kls, losses = lora.passages(), [], lora.losses

    def noting(model: Any, ids: torch.Tensor) -> dict[str, torch.Tensor]:
        found = losses(model, ids)
        kls.append(found["kl"].item())
        return found

    lora.losses, before = noting, _peak()
    kind: Any = _summing(how, lambda model, inputs: noting(model, inputs["ids"]))
    if "limit" in how:
        kind = partial(lora.Trainer, wrap=partial(torch_moo.Balanced, limits={"kl": how["limit"]}))
    trainer = kind(lora.network(), lora.settings(out, 200), train_dataset=train)
    cost = _train(trainer, seed, before)
    means = torch.tensor(kls).unfold(0, _WINDOW, 1).mean(1).tolist()
    with torch.no_grad():
        parts = torch.stack([row["ids"] for row in held_out]).split(8)
        found = [losses(trainer.model, ids) for ids in parts]
    text, kl = (round(fmean(float(each[name]) for each in found), 4) for name in ("text", "kl"))
    trained = {"highest KL": round(max(means), 4), "last KL": round(means[-1], 4)}
    return {"test": text, "test KL": kl, **trained, **cost}


def _mixture(how: Line, seed: int, out: Path) -> Line:
    (train, validation, test), before = mixture.data_sets(400), _peak()
    kind: Any = _summing(how, lambda model, inputs: model(**inputs))
    if "goal" in how:
        kind = partial(mixture.Trainer, wrap=torch_moo.Balanced, **how)
    data = {"train_dataset": train, "eval_dataset": validation, "data_collator": mixture.only}
    trainer = kind(mixture.Classifier(), mixture.settings(out, 400), **data)
    cost = _train(trainer, seed, before)
    with torch.no_grad():
        return {
            name: round(fmean(float(trainer.model(**batch)["docstrings"]) for batch in batches), 4)
            for name, batches in (("validation", validation), ("test", test))
        } | cost


def _in_turns(job: str, seed: int, *hows: Line) -> list[Line]:
    """Make these runs side by side, a step at a time, so that they meet the same machine."""
    command = [sys.executable, "-m", __spec__.name, "--one"]
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    processes = [subprocess.Popen([*command, json.dumps([job, seed, h])], **pipes) for h in hows]
    lines: list[Any] = [process.stdout.readline() for process in processes]
    while any(line.startswith(_TURN) for line in lines):
        for k, process in enumerate(processes):
            if lines[k].startswith(_TURN):
                process.stdin.write("\n")
                lines[k] = process.stdout.readline()
    if any(process.wait() for process in processes):
        raise SystemExit(f"A run of {job} failed.")
    return [json.loads(line) for line in lines]


def _run(job: str, seed: int, how: Line) -> Line:
    def quality() -> Line:
        (line,) = _in_turns(job, seed, how)
        return {key: x for key, x in line.items() if key not in ("seconds", "megabytes")}

    return Results("fine_tuning").get(job, quality, seed=seed, how=how)


def _best(sweep: list[Line], how: Line) -> Line | None:
    """The one that a user would choose."""
    if "limit" not in how:
        return min(sweep, key=lambda run: run["validation"])
    meeting = [run for run in sweep if run["last KL"] <= _MET * how["limit"]]
    return min(meeting, key=lambda run: run["test"], default=None)


def quality_table(job: str, seed: int) -> None:
    ours, sweep = ([_run(job, seed, how) for how in hows[job]] for hows in (OURS, SWEEPS))
    keys = [key for key in ours[0] if key not in ("method", "seed")]
    print(f"\n{job}, seed {seed}\n\n| {' | '.join(keys)} |\n" + "|---" * len(keys) + "|")
    for run in ours + sweep:
        print("", *(run[key] for key in keys), "", sep=" | ")
    for run in ours:
        if best := _best(sweep, run["how"]):
            print(f"{run['how']}: {run['test'] / best['test']:.3f} of the loss of {best['how']}")


def cost_line(job: str) -> None:
    def ratios() -> Line:
        ours, plain = _in_turns(job, 0, OURS[job][0], SWEEPS[job][0])
        return {key: [ours[key], plain[key]] for key in ("seconds", "megabytes")}

    found = Results("fine_tuning").get(f"{job}: cost", ratios)
    for key in ("seconds", "megabytes"):
        ours, plain = found[key]
        print(f"{job}: {ours} {key}, {ours / plain:.2f} of the plain sum's")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=SWEEPS, default=list(SWEEPS))
    parser.add_argument("--seeds", nargs="+", type=int)
    parser.add_argument("--cost", action="store_true", help="CPU time and peak memory, instead")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.one is not None:
        job, seed, how = json.loads(args.one)
        torch.set_num_threads(1)
        transformers.set_seed(seed)
        with tempfile.TemporaryDirectory() as out:
            print(json.dumps({"lora": _lora, "mixture": _mixture}[job](how, seed, Path(out))))
        return
    for job in args.jobs:
        if args.cost:
            cost_line(job)
        for seed in () if args.cost else args.seeds or SEEDS[job]:
            quality_table(job, seed)


if __name__ == "__main__":
    main()
