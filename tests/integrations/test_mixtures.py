"""One data set in each batch, under clipping that would give every step the same length."""

import pickle
from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import torch_moo
from torch_moo.integrations import LightningMixin, TrainerMixin

pytestmark = pytest.mark.filterwarnings("ignore")

SLOPES = {"main": [40.0, 1e-3], "aid": [1e-3, 500.0]}
BATCHES = [{"source": name} for name in SLOPES] * 50
WRAP = partial(torch_moo.Balanced, priority={"aid": 0.1})


class Slopes(nn.Module):
    """Each data set moves one coordinate, so under SGD the distances are the sets' true shares."""

    def __init__(self):
        super().__init__()
        self.x = nn.Parameter(torch.zeros(2))

    def forward(self, source):
        return dict.fromkeys(SLOPES) | {source: 1e6 + self.x @ torch.tensor(SLOPES[source])}


def in_a_loop(model, route):
    opt = WRAP(torch.optim.SGD(model.parameters(), 0.1))
    for batch in BATCHES:
        opt.zero_grad()
        opt.backward(model(**batch)) if route == "backward" else opt.combine(
            model(**batch)
        ).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        opt.step()
    return opt


def in_the_trainer(model, folder):
    transformers = pytest.importorskip("transformers")

    class Trainer(TrainerMixin, transformers.Trainer):
        def compute_losses(self, outputs, inputs):
            return outputs

        def get_train_dataloader(self):
            return DataLoader(BATCHES, None)

    steps = {"optim": "sgd", "learning_rate": 0.1, "lr_scheduler_type": "constant"}
    quiet = {"report_to": "none", "save_strategy": "no", "disable_tqdm": True, "use_cpu": True}
    settings = transformers.TrainingArguments(
        folder, num_train_epochs=1, max_grad_norm=0.5, **steps, **quiet
    )
    trainer = Trainer(model, settings, train_dataset=BATCHES, wrap=WRAP)
    trainer.train()
    return trainer.loss_summary()


def in_lightning(model, folder):
    lightning = pytest.importorskip("lightning")

    class Module(LightningMixin, lightning.LightningModule):
        def compute_losses(self, batch):
            return model(**batch)

        def configure_optimizers(self):
            return WRAP(torch.optim.SGD(model.parameters(), 0.1))

    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=1, gradient_clip_val=0.5, **quiet)
    trainer.fit(module := Module(), DataLoader(BATCHES, None))
    return module.loss_summary()


@pytest.mark.parametrize(
    "train",
    [
        lambda model, _: in_a_loop(model, "backward").summary(),
        lambda model, _: in_a_loop(model, "combine").summary(),
        in_the_trainer,
        in_lightning,
    ],
    ids=["backward", "combine", "trainer", "lightning"],
)
def test_a_priority_survives_clipping_and_the_shares_are_true(train, tmp_path):
    summary = train(model := Slopes(), tmp_path)
    main, aid = model.x.tolist()
    assert main == pytest.approx(
        -50 * 0.1 * 0.5, rel=0.05
    )  # full steps, each of the clipped length
    assert aid / main == pytest.approx(0.1, abs=0.05)  # Noticing the clipping takes some steps.
    assert not summary.skipped
    assert summary.shares["aid"] / summary.shares["main"] == pytest.approx(0.1, rel=0.05)


def test_a_limit_on_one_data_set_holds_under_clipping():
    """Clipped steps of equal length would leave x at 0, and the limited loss at 900."""
    x = torch.zeros(1, requires_grad=True)
    opt = torch_moo.Balanced(torch.optim.Adam([x], 0.05), limits={"old": 100.0})
    schedule = torch.optim.lr_scheduler.LinearLR(opt, 1, 0, 600)
    for name, target in [("new", -3), ("old", 3)] * 300:
        opt.zero_grad()
        opt.combine({"new": None, "old": None, name: 100 * (x - target).square().sum()}).backward()
        nn.utils.clip_grad_norm_(x, 0.01)
        opt.step()
        schedule.step()
    assert x.item() == pytest.approx(2, abs=0.05)


def test_losses_that_always_come_together_keep_their_weights():
    x = torch.zeros(2, requires_grad=True)
    opt = torch_moo.Balanced(torch.optim.SGD([x], 0.0))
    for _ in range(3):
        opt.zero_grad()
        opt.backward([50 * x.sum(), 50 * (x[0] - x[1])])
        opt.step()
    assert opt.last.weights.tolist() == pytest.approx([1, 1])


def test_a_pickle_remembers_the_clipping():
    opt = in_a_loop(model := Slopes(), "backward")
    model, opt = pickle.loads(pickle.dumps((model, opt)))
    for batch in BATCHES[:3]:
        opt.zero_grad()
        opt.backward(model(**batch))
        opt.step()
    assert model.x.grad.norm().item() == pytest.approx(0.5, rel=1e-3)
