"""LoRA on a language model, with a limit on how far it moves from the base model.

distilgpt2 learns to write like Python's reference manual, which comes with Python. The KL
divergence from the base model stays at a limit, with no weight to choose. The model is downloaded
once.
"""

import argparse
from functools import partial
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import peft
import torch
import transformers
from torch import Tensor, nn
from torch.nn import functional

import torch_moo
from torch_moo.integrations import TrainerMixin

MODEL = "distilbert/distilgpt2"
LIMIT = 0.05  # nats for each token
LENGTH, HELD_OUT = 32, 48


def network() -> nn.Module:
    """Without dropout, which alone would make the KL positive: the two passes draw other masks."""
    no_dropout = dict.fromkeys(["resid_pdrop", "embd_pdrop", "attn_pdrop"], 0.0)
    base = transformers.AutoModelForCausalLM.from_pretrained(MODEL, use_cache=False, **no_dropout)
    config = peft.LoraConfig(r=8, lora_alpha=16, target_modules=["c_attn"], fan_in_fan_out=True)
    return peft.get_peft_model(base, config)


def losses(model: Any, ids: Tensor) -> dict[str, Tensor]:
    """On several GPUs, the Trainer passes a wrapper that has the model as its ``module``."""
    with torch.no_grad(), getattr(model, "module", model).disable_adapter():
        before = model(ids[:, :-1]).logits.log_softmax(2).flatten(0, 1)
    now = model(ids[:, :-1]).logits.log_softmax(2).flatten(0, 1)
    return {
        "text": functional.nll_loss(now, ids[:, 1:].flatten()),
        "kl": functional.kl_div(now, before, reduction="batchmean", log_target=True),
    }


class Trainer(TrainerMixin, transformers.Trainer):
    def compute_loss(self, model: Any, inputs: Any, return_outputs: bool = False, **_: Any) -> Any:
        found = losses(model, inputs["ids"])
        return (found, {}) if return_outputs else found


def passages() -> tuple[list[dict[str, Tensor]], list[dict[str, Tensor]]]:
    """Training and held-out rows. The manual repeats some paragraphs, so each is taken once."""
    text = "\n\n".join(topics.values())
    paragraphs = dict.fromkeys(" ".join(paragraph.split()) for paragraph in text.split("\n\n"))
    tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
    tokens = tokenizer(list(paragraphs), truncation=True, max_length=LENGTH + 1)["input_ids"]
    ids = torch.tensor([row for row in tokens if len(row) > LENGTH])
    order = torch.randperm(len(ids), generator=torch.Generator().manual_seed(0))
    rows = [{"ids": row} for row in ids[order]]
    return rows[HELD_OUT:], rows[:HELD_OUT]


def settings(out: Path, steps: int) -> transformers.TrainingArguments:
    return transformers.TrainingArguments(
        out,
        max_steps=steps,
        learning_rate=1e-3,
        per_device_train_batch_size=2,
        logging_steps=20,
        save_strategy="no",
        remove_unused_columns=False,
        label_names=["ids"],
        prediction_loss_only=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/lora"))
    parser.add_argument("--quick", action="store_true", help="take 4 steps instead of 200")
    args = parser.parse_args()
    transformers.set_seed(0)
    train, held_out = passages()
    trainer = Trainer(
        network(),
        settings(args.out, 4 if args.quick else 200),
        train_dataset=train,
        eval_dataset=train[:2] if args.quick else held_out,
        wrap=partial(torch_moo.Balanced, limits={"kl": LIMIT}),
    )
    for when in ("before", "after"):
        if when == "after":
            trainer.train()
        found = trainer.evaluate()
        print(when, {name: round(found[f"eval_loss/{name}"], 5) for name in ("text", "kl")})
    print(trainer.loss_summary())
    trainer.model.save_pretrained(args.out)


if __name__ == "__main__":
    main()
