"""GRPO in TRL's own trainer, with a limit on the KL and a floor on one of two rewards.

pythia-14m learns to go on from a prompt with long words. It has to end its sentence nine times in
ten, and stay near the base model. Neither beta nor a reward's weight is tuned. The model is
downloaded once.
"""

import argparse
import re
from pathlib import Path
from typing import Any

import datasets
import peft
import torch
import transformers
import trl

from torch_moo.integrations import RewardLimits

MODEL = "EleutherAI/pythia-14m"
VOCABULARY = 4096  # the commonest tokens. With all 50,000, a step on a CPU takes four times longer.
TOKENS = 6
MAX_KL, MIN_FULL_STOP = 1.0, 0.9
PROMPTS = [
    f"{a} {b}"
    for a in ("It", "This", "That", "He", "She")
    for b in ("is", "was", "seems", "looked")
]
FIGURES = ("kl", "rewards/long_words/mean", "rewards/full_stop/mean")


def long_words(completions: list[str], **_: Any) -> list[float]:
    return [len(re.findall(r"\b[A-Za-z]{6,}\b", text)) / TOKENS for text in completions]


def full_stop(completions: list[str], **_: Any) -> list[float]:
    return [float("." in text) for text in completions]


def plain_trainer(out: Path, steps: int, beta: float = 0.1, **options: Any) -> trl.GRPOTrainer:
    model = transformers.AutoModelForCausalLM.from_pretrained(MODEL, dtype=torch.float32)
    model.resize_token_embeddings(VOCABULARY)
    settings = trl.GRPOConfig(
        out,
        beta=beta,
        max_steps=steps,
        learning_rate=3e-4,
        per_device_train_batch_size=16,
        per_device_eval_batch_size=160,
        num_generations=8,
        max_completion_length=TOKENS,
        bf16=False,
        gradient_checkpointing=False,
        logging_steps=30,
        save_strategy="no",
        **options,
    )
    return trl.GRPOTrainer(
        model,
        [long_words, full_stop],
        settings,
        train_dataset=datasets.Dataset.from_dict({"prompt": PROMPTS}),
        peft_config=peft.LoraConfig(r=8, lora_alpha=16, target_modules="all-linear"),
    )


def evaluated(trainer: trl.GRPOTrainer, rounds: int) -> dict[str, float]:
    """The KL and the mean rewards, on 160 new completions for each round."""
    trainer.evaluate(datasets.Dataset.from_dict({"prompt": PROMPTS * rounds}))
    return {key: round(trainer.state.log_history[-1][f"eval_{key}"], 4) for key in FIGURES}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/grpo"))
    parser.add_argument("--quick", action="store_true", help="take 8 steps instead of 150")
    args = parser.parse_args()
    transformers.set_seed(0)
    trainer = plain_trainer(args.out, 8 if args.quick else 150)
    limits = RewardLimits(trainer, max_kl=MAX_KL, min_rewards={"full_stop": MIN_FULL_STOP})
    trainer.add_callback(limits)
    print("before", evaluated(trainer, 1))
    trainer.train()
    print("after", evaluated(trainer, 1 if args.quick else 6))
    print("beta:", trainer.beta, "reward weights:", trainer.reward_weights.tolist())
    trainer.save_model()


if __name__ == "__main__":
    main()
