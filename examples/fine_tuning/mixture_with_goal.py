"""Fine-tune an encoder on three data sets of mixed worth, and let a goal weigh them.

The task is to name the package of Python's own library that a sentence comes from. There are a few
sentences from docstrings, as in the held-out rows; many from comments; and a set of docstrings
whose labels have been shifted by one. Each batch is from one set. The encoder is downloaded once.
"""

import argparse
import random
import re
import sysconfig
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor, nn

import torch_moo
from torch_moo.integrations import TrainerMixin

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
PACKAGES = ("asyncio", "email", "http", "logging", "multiprocessing", "unittest", "urllib", "xml")
BATCH, LENGTH = 16, 16
SMALL = 8  # held-out rows in a batch: the goal's activations come on top of the step's gradient

Batch = dict[str, Any]


class Classifier(nn.Module):
    """The last two of the encoder's six layers are trained."""

    def __init__(self) -> None:
        super().__init__()
        self.encoder = transformers.AutoModel.from_pretrained(ENCODER).requires_grad_(False)
        self.encoder.encoder.layer[-2:].requires_grad_(True)
        self.head = nn.Linear(self.encoder.config.hidden_size, len(PACKAGES))

    def forward(self, ids: Tensor, mask: Tensor, labels: Tensor, source: str) -> dict[str, Tensor]:
        states = self.encoder(ids, mask).last_hidden_state
        z = (states * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)
        return {source: nn.functional.cross_entropy(4 * self.head(z), labels)}


class Trainer(TrainerMixin, transformers.Trainer):
    """It takes each scalar that the model returns as an objective: here, one for each batch."""


def sentences(pattern: str) -> list[tuple[str, int]]:
    """The lines of the packages' source that match, each with its package, in a fixed order."""
    library, found = Path(sysconfig.get_path("stdlib")), {}
    for label, package in enumerate(PACKAGES):
        for file in sorted((library / package).rglob("*.py")):
            if "test" not in file.parts[len(library.parts) :]:
                lines = re.findall(pattern, file.read_text(encoding="utf-8"))
                found.update({line: label for line in lines if len(line.split()) > 4})
    return random.Random(0).sample(list(found.items()), len(found))


def data_sets(steps: int) -> tuple[list[Batch], list[Batch], list[Batch]]:
    """Batches for training, for validation and for the test."""
    tokenizer, draw = transformers.AutoTokenizer.from_pretrained(ENCODER), random.Random(0)

    def batch(source: str, rows: list[tuple[str, int]]) -> Batch:
        texts, labels = zip(*rows, strict=True)
        tokens = tokenizer(list(texts), padding=True, truncation=True, max_length=LENGTH)
        ids, mask = (torch.tensor(tokens[key]) for key in ("input_ids", "attention_mask"))
        return {"ids": ids, "mask": mask, "labels": torch.tensor(labels), "source": source}

    docstrings = sentences(r'(?m)^ +"""\s*([A-Z][^"\n]+)')
    sources = {
        "docstrings": docstrings[512:640],
        "comments": sentences(r"(?m)^ +# ([A-Z].+)"),
        "mislabelled": [(text, (label + 1) % len(PACKAGES)) for text, label in docstrings[640:]],
    }
    names = draw.choices(list(sources), k=steps)
    train = [batch(name, draw.sample(sources[name], BATCH)) for name in names]
    held_out = [batch("docstrings", docstrings[k : k + SMALL]) for k in range(0, 512, SMALL)]
    return train, held_out[:24], held_out[24:]


def only(batches: list[Batch]) -> Batch:
    """The data sets hold whole batches."""
    return batches[0]


def settings(out: Path, steps: int) -> transformers.TrainingArguments:
    return transformers.TrainingArguments(
        out,
        max_steps=steps,
        learning_rate=2e-4,
        per_device_train_batch_size=1,
        per_device_eval_batch_size=1,
        logging_steps=50,
        save_strategy="no",
        prediction_loss_only=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/mixture"))
    parser.add_argument("--quick", action="store_true", help="take 16 steps instead of 400")
    args = parser.parse_args()
    transformers.set_seed(0)
    steps = 16 if args.quick else 400
    train, validation, test = data_sets(steps)
    trainer = Trainer(
        Classifier(),
        settings(args.out, steps),
        data_collator=only,
        train_dataset=train,
        eval_dataset=validation,
        wrap=torch_moo.Balanced,
        goal="docstrings",
    )
    trainer.train()
    print(trainer.loss_summary())
    print("test loss:", round(trainer.evaluate(test[: 2 if args.quick else None])["eval_loss"], 4))


if __name__ == "__main__":
    main()
