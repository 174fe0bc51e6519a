"""For each example, a check of what its quick form prints and leaves in the working folder."""

import ast
import re
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
CHANCE = 2.3  # the cross-entropy of guessing among ten digits


def numbers(pattern, output):
    found = [float(number) for number in re.findall(pattern, output)]
    assert found, output
    return found


def dictionaries(output):
    return [ast.literal_eval(text) for text in re.findall(r"\{'[^{}]*\}", output)]


def check_detection(output):
    before, after = numbers(r"training: (\S+)", output)
    assert before < 0.05 < 0.25 < after


def check_digits(output):
    first, *_, last = dictionaries(output)
    assert last["digit"] < min(first["digit"], CHANCE / 3)
    assert last["ink"] < first["ink"]


def check_lightning(output):
    assert dictionaries(output)[-1]["val_loss/digit"] < CHANCE / 3


def check_trainer(output):
    whole, resumed = (found for found in dictionaries(output) if "eval_loss/topic" in found)
    assert resumed == pytest.approx(whole, rel=1e-3)
    assert whole["eval_loss/topic"] < 1.7  # Guessing among six modules gives 1.79.


def check_alternating(output):
    slopes = numbers(r"smooth +\w+ +(\S+)", output)
    assert slopes == pytest.approx([-1] * 12, abs=0.4)


def check_central_descent(output):
    steepest, central = numbers(r"stream line by up to (\S+)", output)
    assert central < 1e-12 < 1 < steepest


def assert_picture(name):
    content = Path(name).read_bytes()
    assert content.startswith(b"\x89PNG") and len(content) > 10_000


def rows_of_numbers(output):
    lines = re.findall(r"(?m)^[ \d.]+\d$", output)
    return [list(map(float, line.split())) for line in lines]


def check_smg(output):
    sampled, predicted = numbers(r"\(a\) (\S+),", output), numbers(r"predicted (\S+);", output)
    assert sampled[:-1] == pytest.approx(predicted[:-1], rel=0.7)
    assert max(numbers(r"slope (\S+)", output)) < -0.5
    assert_picture("out/smg.png")


def check_string(output):
    first, recent = re.search(r"\ninitial shape +(\S+) +(\S+)", output).groups()
    assert float(recent) < 0.7 * float(first)


def check_wave(output):
    check_string(output)
    plain, balanced = numbers(r"relative error (\S+)", output)
    assert balanced < plain
    assert_picture("wave.png")


def check_cone(output):
    pareto, cone = numbers(r"(?m)^(?:Pareto|cone) .* (\S+)$", output)
    assert cone < pareto / 2


def check_autoencoder(output):
    ((limit, kl, *_),) = rows_of_numbers(output)
    assert kl == pytest.approx(limit, rel=0.05)


def check_fair_network(output):
    (_, free_loss, free_gap, *_), (limit, loss, gap, *_) = rows_of_numbers(output)
    assert free_gap > 1.5 * limit
    assert gap == pytest.approx(limit, rel=0.2)
    assert free_loss < loss < 1.2 * free_loss


def check_sarcos(output):
    worst = dict(re.findall(r"(?m)^(.{17}\S|.*?) +\d.* worst (\S+)", output))
    assert float(worst["Balanced"]) < float(worst["sum, native units"])


def check_heart(output):
    (share,) = numbers(r"([\d.]+) of the reference", output)
    assert 0.95 < share < 1.01


def check_fashion(output):
    names, _, draws = re.findall(r"accuracy ([\d.]+), squared error ([\d.]+)", output)
    # Guessing is right one time in ten, and the mean picture has an error of 0.087.
    assert float(names[0]) > 0.6
    assert float(draws[1]) < min(0.06, float(names[1]))
    assert_picture("out/fashion_front.png")


def check_lora(output):
    before, after = (found for found in dictionaries(output) if "text" in found)
    assert after["text"] < before["text"]
    assert abs(before["kl"]) < 1e-5 < after["kl"] < 0.05
    assert Path("out/lora/adapter_model.safetensors").is_file()


def check_grpo(output):
    before, after = (
        found
        for found in dictionaries(output)
        if "rewards/full_stop/mean" in found and len(found) == 3
    )
    assert abs(before["kl"]) < 1e-4 < after["kl"]
    assert after["rewards/full_stop/mean"] > before["rewards/full_stop/mean"] + 0.2
    assert numbers(r"beta: (\S+)", output) != [0.1]
    assert Path("out/grpo/adapter_model.safetensors").is_file()


def check_mixture(output):
    first_losses = numbers(r"(?m)^(?:docstrings|comments|mislabelled) +(\S+)", output)
    assert first_losses == pytest.approx([2.08] * 3, abs=0.6)  # guessing among eight packages
    first, last = map(float, re.search(r"goal went from (\S+) to (\S+)\.\n", output).groups())
    assert first != last


UNDER_TORCHRUN = {"stacks/with_torchrun.py": check_digits}
CHECKS = {
    "detection.py": check_detection,
    "fair_network.py": check_fair_network,
    "fashion_front.py": check_fashion,
    "fine_tuning/grpo_with_limits.py": check_grpo,
    "fine_tuning/lora_with_limit.py": check_lora,
    "fine_tuning/mixture_with_goal.py": check_mixture,
    "heart_front.py": check_heart,
    "papers/alternating.py": check_alternating,
    "papers/central_descent.py": check_central_descent,
    "papers/stochastic_multi_gradient.py": check_smg,
    "physics_informed.py": check_cone,
    "sarcos.py": check_sarcos,
    "stacks/with_accelerate.py": check_digits,
    "stacks/with_lightning.py": check_lightning,
    "stacks/with_trainer.py": check_trainer,
    "vae_with_limit.py": check_autoencoder,
    "wave_equation.py": check_wave,
    "wave_with_deepxde.py": check_string,
}
