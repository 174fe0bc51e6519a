"""One job through Lightning and the Hugging Face Trainer, and in a plain loop."""

import pytest
import torch
from torch.utils.data import DataLoader, SequentialSampler, TensorDataset

from tests.optim.cases import NAMES, Net, assert_same, batch, named
from torch_moo.integrations import LightningMixin, TrainerMixin, WithFeatures

ROWS = batch(0, 64, torch.float32)
LOADER = DataLoader(TensorDataset(*ROWS), batch_size=8)
HELD_OUT = batch(1, 20, torch.float32)


def network():
    return Net(dtype=torch.float32)


def halved(losses):
    return [loss / 2 for loss in losses]


def plain_loop(case, epochs, dtype=None, **options):
    """Two batches to a step, clipped."""
    model, opt = case.start(network(), **options)
    for _ in range(epochs):
        for number, data in enumerate(LOADER):
            with torch.autocast("cpu", dtype, enabled=dtype is not None):
                z, losses = model(*data)
            opt.backward(halved(losses), features=z if case.features else None)
            if number % 2:
                torch.nn.utils.clip_grad_norm_(model.parameters(), 5.0)
                opt.step()
                opt.zero_grad()
    return model


def assert_matches(model, metrics, key, expected):
    """The parameters are the plain loop's, and the evaluation losses are means over all rows."""
    assert_same(model, expected, 1e-5)
    losses = [loss.item() for loss in expected(*HELD_OUT)[1]]
    found = [float(metrics[name]) for name in (key, *(f"{key}/{name}" for name in NAMES))]
    assert found == pytest.approx([sum(losses), *losses], rel=1e-4)


def with_a_metric(case, losses):
    """Alternating's steps are by position, so it gets none."""
    metric = {} if case.name == "alternating" else {"accuracy": torch.tensor(0.5)}
    return named(losses) | metric


def fit_with_lightning(case, folder, epochs, resume=None, **options):
    lightning = pytest.importorskip("lightning")

    class Module(LightningMixin, lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = network()

        def compute_losses(self, data):
            z, losses = self.net(*data)
            return WithFeatures(with_a_metric(case, losses), z if case.features else None)

        def configure_optimizers(self):
            return case.start(self.net)[1]

    module = Module()
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        accumulate_grad_batches=2,
        gradient_clip_val=5.0,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
        **{"logger": False, **options},
    )

    def loader(rows):
        own = [part[trainer.global_rank :: trainer.world_size] for part in rows]
        return DataLoader(TensorDataset(*own), batch_size=8 // trainer.world_size)

    trainer.fit(module, loader(ROWS), loader(HELD_OUT), ckpt_path=resume)
    return module, trainer


class ForTrainer(Net):
    def __init__(self, case):
        super().__init__(dtype=torch.float32)
        self.case = case

    def forward(self, x, y):
        z, losses = super().forward(x, y)
        return {**with_a_metric(self.case, losses), "z": z}


def trainer_for(case, model, folder, epochs, optimizer=None, **options):
    transformers = pytest.importorskip("transformers")

    class Trainer(TrainerMixin, transformers.Trainer):
        def compute_losses(self, outputs, inputs):
            losses = super().compute_losses(outputs, inputs)
            return WithFeatures(losses, outputs["z"]) if case.features else losses

        def _get_train_sampler(self, *_):
            return SequentialSampler(self.train_dataset)

    arguments = transformers.TrainingArguments(
        folder,
        use_cpu=True,
        num_train_epochs=epochs,
        gradient_accumulation_steps=2,
        max_grad_norm=5.0,
        learning_rate=1e-2,
        lr_scheduler_type="constant",
        per_device_eval_batch_size=5,
        logging_steps=2,
        report_to="none",
        disable_tqdm=True,
        **options,
    )
    train, test = (
        [{"x": x, "y": y} for x, y in zip(*rows, strict=True)] for rows in (ROWS, HELD_OUT)
    )
    how = {"wrap": case.wrap} if optimizer is None else {"optimizers": (optimizer, None)}
    return Trainer(model, arguments, train_dataset=train, eval_dataset=test, **how)


def fit_with_trainer(case, folder, epochs, resume=False, **options):
    trainer = trainer_for(case, ForTrainer(case), folder, epochs, **options)
    trainer.train(resume_from_checkpoint=resume)
    return trainer
