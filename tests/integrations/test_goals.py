"""A mixin's goal gets its batches as the framework's evaluation does, and never harms the run."""

import pytest
import torch
from torch.utils.data import DataLoader

import torch_moo
from tests.integrations.test_loss_code import (
    ROWS,
    Classifier,
    Module,
    Picking,
    built,
    fit,
    lightning,
    trained,
)

pytestmark = pytest.mark.filterwarnings("ignore")
LONG = {"max_steps": 120, "optim": "adamw_torch", "learning_rate": 0.03}


def with_goal(name, loader=None):
    return Module(lambda self, adam: torch_moo.Balanced(adam, goal=self.goal_from(name, loader)))


def ratio(summary):
    assert not summary.skipped
    return summary.weights["task"] / summary.weights["size"]


def test_the_trainer_takes_a_goal_from_its_held_out_rows(tmp_path):
    task, size = (
        trained(Picking, tmp_path, settings=LONG, wrap=torch_moo.Balanced, goal=name).loss_summary()
        for name in ("task", "size")
    )
    assert ratio(task) > 2 * ratio(size)
    assert task.recent["task"] < size.recent["task"]
    with pytest.raises(torch_moo.InputError, match="Did you mean 'task'"):
        trained(Picking, tmp_path, wrap=torch_moo.Balanced, goal="tusk")


def test_lightning_takes_a_goal_from_its_validation_loader():
    task, size = with_goal("task"), with_goal("size")
    for module in (task, size):  # Lightning itself never validates here.
        fit(module, 120, check_val_every_n_epoch=100, num_sanity_val_steps=0)
    assert ratio(task.loss_summary()) > 2 * ratio(size.loss_summary())


def test_a_goal_may_name_several_losses_that_come_in_different_batches(tmp_path):
    class Mixture(Picking):
        def compute_losses(self, outputs, inputs):
            return {"abc"[inputs["labels"]]: outputs["loss"]}

    sizes = {"per_device_train_batch_size": 1, "per_device_eval_batch_size": 1, "max_steps": 30}
    trainer = trained(Mixture, tmp_path, settings=sizes, wrap=torch_moo.Balanced, goal=["a", "c"])
    assert "The goal went from" in str(trainer.loss_summary())
    for name, value in trainer.goal_from(["a", "c"])().items():
        row = next(row for row in ROWS if "abc"[row["labels"]] == name)
        assert value == trainer.model(row["x"][None], torch.tensor([row["labels"]]))["loss"]


def test_a_held_out_batch_that_is_not_finite_is_passed_over(tmp_path):
    settings = {"max_steps": 30, "per_device_eval_batch_size": 1}
    trainer = built(Picking, tmp_path, settings=settings, wrap=torch_moo.Balanced, goal="task")
    trainer.eval_dataset = [ROWS[0], ROWS[1] | {"labels": -100}]
    with pytest.warns(UserWarning, match="passed over"):
        trainer.train()
    assert trainer.state.global_step == 30
    assert all(parameter.isfinite().all() for parameter in trainer.model.parameters())


def test_a_goal_that_runs_out_of_batches_is_no_successful_end_of_a_lightning_run():
    batches = iter(DataLoader(ROWS, 16))

    def wrap(self, adam):
        return torch_moo.Balanced(adam, goal=lambda: self.compute_losses(next(batches))["task"])

    with pytest.raises(torch_moo.InputError, match="run out of held-out batches"):
        fit(Module(wrap), 200)


def test_with_persistent_workers_a_goal_and_the_evaluation_keep_their_own_rows(tmp_path):
    workers = {"dataloader_num_workers": 1, "dataloader_persistent_workers": True}
    trainer = built(Picking, tmp_path, rows=ROWS[:4], settings=workers)
    found = [
        trainer.goal_from("task", ROWS[4:8])().item(),
        trainer.evaluate()["eval_loss/task"],
        trainer.goal_from("task", ROWS[8:12])().item(),
    ]
    first, second, third = (
        Classifier()(**batch)["loss"].item() for batch in DataLoader(ROWS[:12], 4)
    )
    assert found == pytest.approx([second, first, third])


def test_a_goals_batches_pass_the_data_modules_hooks_as_validation_batches_and_log_nothing():
    seen = set()

    class Data(lightning.LightningDataModule):
        def train_dataloader(self):
            return DataLoader([row | {"tag": "train"} for row in ROWS], 8)

        def val_dataloader(self):
            return DataLoader([row | {"tag": "held out"} for row in ROWS], 8)

        def on_before_batch_transfer(self, batch, dataloader_idx):
            return batch | {"tag": batch["tag"][0] + ", before"}

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch | {"tag": batch["tag"] + (", augmented" if self.trainer.training else "")}

    class Noting(Module):
        def compute_losses(self, batch):
            seen.add(tag := batch.pop("tag"))
            self.log("held out", float("held out" in tag), on_step=False, on_epoch=True)
            return super().compute_losses(batch)

    silent = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=3, check_val_every_n_epoch=9, num_sanity_val_steps=0, **silent
    )
    trainer.fit(Noting(with_goal("task").wrap), Data())
    assert seen == {"train, before, augmented", "held out, before"}
    assert trainer.callback_metrics["held out"] == 0
