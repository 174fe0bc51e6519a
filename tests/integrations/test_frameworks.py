"""Lightning, Accelerate and the Hugging Face Trainer, each held against the plain loop."""

import csv
from functools import partial

import pytest
import torch

import torch_moo
from tests.integrations.frameworks import (
    HELD_OUT,
    LOADER,
    ROWS,
    ForTrainer,
    assert_matches,
    fit_with_lightning,
    fit_with_trainer,
    halved,
    network,
    plain_loop,
    trainer_for,
)
from tests.optim.cases import (
    AUTO,
    EXACT,
    FEATURES,
    MODES,
    SUM,
    TRACKED,
    assert_same,
    batch,
    grads,
    named,
    over,
)

pytestmark = pytest.mark.filterwarnings("ignore")


@over(MODES)
def test_lightning_resumes_and_evaluates(case, tmp_path):
    fit_with_lightning(case, tmp_path, 2)[1].save_checkpoint(tmp_path / "last.ckpt")
    module, trainer = fit_with_lightning(case, tmp_path, 3, tmp_path / "last.ckpt")
    assert_matches(module.net, trainer.callback_metrics, "val_loss", plain_loop(case, 3))


@over(MODES)
def test_lightning_with_its_loss_scaler(case, tmp_path):
    plugins = pytest.importorskip("lightning.pytorch.plugins")
    scaler = torch.amp.GradScaler("cpu", init_scale=4.0, growth_interval=3)
    precision = plugins.MixedPrecision("16-mixed", "cpu", scaler)
    module, _ = fit_with_lightning(case, tmp_path, 2, plugins=precision)
    assert scaler.get_scale() == 16
    assert_same(module.net, plain_loop(case, 2, torch.float16), 5e-3)


def test_lightning_logs_the_record_of_whole_steps(tmp_path):
    logger = pytest.importorskip("lightning.pytorch.loggers").CSVLogger(tmp_path)
    _, trainer = fit_with_lightning(EXACT, tmp_path, 1, logger=logger, log_every_n_steps=2)
    with open(f"{logger.log_dir}/metrics.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["weight/b"]]
    assert [row["step"] for row in rows] == ["1", "3"]
    assert float(rows[-1]["weight/b"]) == trainer.optimizers[0].last.weights[1]


def test_lightning_refuses_a_loss_that_the_wrapper_would_not_see(tmp_path):
    module, trainer = fit_with_lightning(SUM, tmp_path, 1)
    step = module.training_step
    module.training_step = lambda batch, *_: step(batch) + module.net.heads[0].bias.sum()
    trainer.fit_loop.max_epochs = 2
    with pytest.raises(torch_moo.InputError, match="Move that into compute_losses"):
        trainer.fit(module, LOADER)


@over([EXACT, TRACKED, AUTO])
def test_lightning_without_the_mixin(case):
    lightning = pytest.importorskip("lightning")

    class Module(lightning.LightningModule):
        def training_step(self, data, _):
            return torch.stack(net(*data)[1])

        def backward(self, losses):
            self.optimizers().backward(losses)

        def configure_optimizers(self):
            return case.start(net)[1]

    net, quiet = network(), {"logger": False, "enable_checkpointing": False}
    steps = {"max_epochs": 2, "accumulate_grad_batches": 2, "gradient_clip_val": 5.0}
    lightning.Trainer(accelerator="cpu", **steps, **quiet).fit(Module(), LOADER)
    assert_same(net, plain_loop(case, 2), 1e-5)


@over(MODES)
def test_accelerate(case, tmp_path):
    accelerate = pytest.importorskip("accelerate")

    def run(epochs, resume):
        accelerator = accelerate.Accelerator(cpu=True, gradient_accumulation_steps=2)
        net, opt = case.start(network())
        model, prepared, loader = accelerator.prepare(net, opt, LOADER)
        if resume:
            accelerator.load_state(tmp_path)
        for _ in range(epochs):
            for data in loader:
                with accelerator.accumulate(model):
                    case.backward(opt, model, data, halved, scaler=accelerator.scaler)
                    if accelerator.sync_gradients:
                        accelerator.clip_grad_norm_(model.parameters(), 5.0)
                    prepared.step()
                    prepared.zero_grad()
        accelerator.save_state(tmp_path)
        return net

    run(2, resume=False)
    assert_same(run(1, resume=True), plain_loop(case, 3), 1e-5)


def test_features_that_accelerate_has_copied_to_float32_are_followed_back():
    convert = pytest.importorskip("accelerate.utils").convert_outputs_to_fp32
    models = network(), network()
    for model, adapt in zip(models, (convert, lambda forward: forward), strict=True):
        forward = adapt(torch.autocast("cpu", torch.bfloat16)(model.forward))
        FEATURES.backward(FEATURES.start(model)[1], forward, ROWS)
    assert torch.equal(*map(grads, models))


@over(MODES)
def test_the_trainer_resumes_evaluates_and_logs(case, tmp_path):
    fit_with_trainer(case, tmp_path, 2)
    trainer = fit_with_trainer(case, tmp_path, 3, resume=True)
    assert "weight/b" in trainer.state.log_history[-2]
    assert_matches(trainer.model, trainer.evaluate(), "eval_loss", plain_loop(case, 3))
    assert trainer.predict(trainer.eval_dataset).predictions.shape == (20, 8)


@over(MODES)
def test_the_trainer_with_a_loss_scaler(case, tmp_path):
    trainer = trainer_for(case, ForTrainer(case), tmp_path, 2)
    scaler = torch.amp.GradScaler("cpu", init_scale=4.0, growth_interval=3)
    accelerator = trainer.accelerator  # which makes a scaler only for a GPU
    accelerator.scaler, accelerator.native_amp = scaler, True
    accelerator.state._shared_state["_mixed_precision"] = "fp16"
    try:
        trainer.train()
    finally:
        accelerator.state._shared_state["_mixed_precision"] = "no"
    assert scaler.get_scale() == 16
    assert_same(trainer.model, plain_loop(case, 2, torch.float16), 5e-3)


def test_the_trainer_weighs_the_devices_of_data_parallel_by_their_rows(tmp_path, monkeypatch):
    def on_three_devices(self, x, y):
        outputs = [self.module(*rows) for rows in zip(x.chunk(3), y.chunk(3), strict=True)]
        return {key: torch.cat([torch.atleast_1d(o[key]) for o in outputs]) for key in outputs[0]}

    monkeypatch.setattr(torch.nn.DataParallel, "forward", on_three_devices)
    trainer = trainer_for(TRACKED, ForTrainer(TRACKED), tmp_path, 2)
    monkeypatch.setattr(type(trainer.args), "n_gpu", 3)
    monkeypatch.setattr(type(trainer.args), "train_batch_size", 8)
    trainer.train()
    assert_matches(trainer.model, trainer.evaluate(), "eval_loss", plain_loop(TRACKED, 2))


def test_schedule_free_under_the_trainer_is_evaluated_at_its_average(tmp_path):
    schedulefree = pytest.importorskip("schedulefree")
    build = partial(schedulefree.AdamWScheduleFree, lr=1e-2)
    model, opt = TRACKED.start(ForTrainer(TRACKED), build)
    trainer = trainer_for(TRACKED, model, tmp_path, 2, optimizer=opt)
    trainer.train()
    metrics, inner = trainer.evaluate(), []

    def started(parameters):
        inner.append(build(parameters))
        inner[0].train()
        return inner[0]

    expected = plain_loop(TRACKED, 2, optimizer=started)
    inner[0].eval()
    assert_matches(model, metrics, "eval_loss", expected)


def test_the_trainer_refuses_to_guess(tmp_path):
    trainer = trainer_for(SUM, model := ForTrainer(SUM), tmp_path, 1)
    outputs = model(*HELD_OUT)
    assert trainer.compute_losses({"loss": outputs["a"], "loss_dict": outputs}, {}) is outputs
    with pytest.raises(torch_moo.InputError, match="may or may not be their total"):
        trainer.compute_losses({"loss": outputs["a"], "aux_loss": outputs["b"]}, {})
    plain = trainer_for(SUM, model, tmp_path, 1, torch.optim.SGD(model.parameters()))
    with pytest.raises(torch_moo.InputError, match=r"SGD, which cannot combine losses.*wrap="):
        plain.train()


def test_tensorboard_takes_the_record(tmp_path):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    from torch.utils.tensorboard import SummaryWriter

    model, opt = EXACT.start()
    record = EXACT.backward(opt, model, batch(0), named)
    with SummaryWriter(tmp_path) as writer:
        for key, value in record.as_dict().items():
            writer.add_scalar(key, value, 0)
    (logged,) = events.EventAccumulator(str(tmp_path)).Reload().Scalars("loss/b")
    assert logged.value == pytest.approx(model(*batch(0))[1][1].item())
