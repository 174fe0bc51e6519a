"""The mixins train on all of the user's loss code, or refuse it, and log what they trained on."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader

import torch_moo
from tests.optim.cases import assert_same
from torch_moo.integrations import LightningMixin, TrainerMixin

transformers = pytest.importorskip("transformers")
lightning = pytest.importorskip("lightning")
pytestmark = pytest.mark.filterwarnings("ignore")

X = torch.randn(32, 4, generator=torch.Generator().manual_seed(0))
ROWS = [{"x": x, "labels": int(x[:3].argmax())} for x in X]
TEXTS = [
    {"input_ids": row, "labels": row.masked_fill(torch.arange(6) > 1 + k % 5, -100)}
    for k, row in enumerate(
        torch.randint(2, 12, (16, 6), generator=torch.Generator().manual_seed(0))
    )
]
QUIET = {"report_to": "none", "save_strategy": "no", "disable_tqdm": True, "use_cpu": True}


class Classifier(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layer, self.config = nn.Linear(4, 3), transformers.PretrainedConfig()

    def forward(self, x, labels=None):
        logits = self.layer(x)
        loss = {} if labels is None else {"loss": functional.cross_entropy(logits, labels)}
        return loss | {"logits": logits}


def language_model():
    torch.manual_seed(0)
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2}
    return transformers.LlamaForCausalLM(
        transformers.LlamaConfig(vocab_size=12, num_hidden_layers=1, **sizes)
    )


def size(outputs):
    return outputs["logits"].square().mean()


class Picking(TrainerMixin, transformers.Trainer):
    def compute_losses(self, outputs, inputs):
        return {"task": outputs["loss"], "size": size(outputs)}


class Adding(transformers.Trainer):
    def compute_loss(self, model, inputs, return_outputs=False, **options):
        loss, outputs = super().compute_loss(model, inputs, True, **options)
        return (loss + size(outputs), outputs) if return_outputs else loss + size(outputs)


class Naming(TrainerMixin, transformers.Trainer):
    def compute_loss(self, model, inputs, return_outputs=False, **options):
        loss, outputs = super().compute_loss(model, inputs, True, **options)
        losses = {"task": loss, "size": size(outputs)}
        return (losses, outputs) if return_outputs else losses


def built(kind, folder, model=Classifier, rows=ROWS, settings=(), **options):
    steps = {"max_steps": 4, "learning_rate": 0.1, "optim": "sgd", "max_grad_norm": 0}
    arguments = transformers.TrainingArguments(folder, **QUIET, **steps | dict(settings))
    wrap = {"wrap": torch_moo.WeightedSum} if issubclass(kind, TrainerMixin) else {}
    return kind(model(), arguments, train_dataset=rows, eval_dataset=rows, **wrap | options)


def trained(*arguments, **options):
    trainer = built(*arguments, **options)
    trainer.train()
    return trainer


def hinge(outputs, labels, num_items_in_batch=None):
    return functional.multi_margin_loss(outputs["logits"], labels)


@pytest.mark.parametrize("kind", [Picking, Naming])
@pytest.mark.parametrize(
    "options", [{}, {"settings": {"label_smoothing_factor": 0.5}}, {"compute_loss_func": hinge}]
)
def test_the_trainers_own_loss_code_is_honoured(kind, options, tmp_path):
    ours, theirs = (trained(each, tmp_path, **options) for each in (kind, Adding))
    assert_same(ours.model, theirs.model, 1e-6)
    assert ours.evaluate()["eval_loss"] == pytest.approx(theirs.evaluate()["eval_loss"])
    assert ours.predict(ROWS).predictions.shape == (32, 3)


def test_a_base_class_that_returns_one_loss_trains_on_it_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="nothing to weigh"):
        ours = trained(type("Both", (TrainerMixin, Adding), {}), tmp_path)
    assert_same(ours.model, trained(Adding, tmp_path).model, 1e-6)


def test_loss_code_that_cannot_be_honoured_is_refused(tmp_path):
    class Ignoring(Picking):
        def compute_losses(self, outputs, inputs):
            return [size(outputs), outputs["logits"].mean()]

    class Summing(Picking):
        def compute_loss(self, model, inputs, **options):
            return super().compute_loss(model, inputs, **options) + model.layer.bias.sum()

    with pytest.raises(torch_moo.InputError, match=r"label_smoothing_factor.*leave out"):
        trained(Ignoring, tmp_path, settings={"label_smoothing_factor": 0.1})
    with pytest.raises(torch_moo.InputError, match="has changed the sum"):
        trained(Summing, tmp_path)


@pytest.mark.parametrize("wrap", [torch_moo.WeightedSum, torch_moo.CentralDescent])
def test_accumulated_batches_count_by_their_tokens(wrap, tmp_path):
    class Text(TrainerMixin, transformers.Trainer):
        pass

    settings = {"gradient_accumulation_steps": 4, "per_device_train_batch_size": 1}
    ours = trained(Text, tmp_path, language_model, TEXTS, settings, wrap=wrap)
    theirs = trained(transformers.Trainer, tmp_path, language_model, TEXTS, settings)
    assert_same(ours.model, theirs.model, 1e-5)
    losses = [trainer.state.log_history[-1]["train_loss"] for trainer in (ours, theirs)]
    assert losses[0] == pytest.approx(losses[1])


@pytest.mark.parametrize("wrap", [torch_moo.Balanced, torch_moo.CentralDescent])
def test_the_logs_are_means_over_their_interval(wrap, tmp_path):
    settings = {"max_steps": 8, "logging_steps": 4, "gradient_accumulation_steps": 2}
    trainer = trained(Picking, tmp_path, settings=settings, wrap=wrap)
    logs = [log for log in trainer.state.log_history if "loss" in log]
    assert [x["loss/task"] + x["loss/size"] for x in logs] == pytest.approx(
        [x["loss"] for x in logs], rel=1e-3
    )
    assert trainer.loss_summary().steps == 8


def test_a_model_that_returns_a_tensor_has_that_as_its_predictions(tmp_path):
    class Bare(Classifier):
        def forward(self, x, labels):
            return self.layer(x)

    class Columns(Picking):
        def compute_losses(self, outputs, inputs):
            return outputs.square().mean(0)

    trainer = built(Columns, tmp_path, Bare)
    assert trainer.predict(ROWS).predictions == pytest.approx(
        trainer.model.layer(X).detach().numpy(), abs=1e-6
    )


def test_seq2seq_generates_and_still_reports_each_loss(tmp_path):
    class Both(TrainerMixin, transformers.Seq2SeqTrainer):
        compute_losses = Picking.compute_losses

    sizes = {"d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2}
    config = transformers.T5Config(vocab_size=12, decoder_start_token_id=0, **sizes)
    model, found = transformers.T5ForConditionalGeneration(config), []
    for kind, generates in ((Both, True), (Both, False), (transformers.Seq2SeqTrainer, True)):
        settings = transformers.Seq2SeqTrainingArguments(
            tmp_path, predict_with_generate=generates, generation_max_length=8, **QUIET
        )
        found.append(kind(model, settings).predict(TEXTS))
    for key in ("test_loss", "test_loss/task", "test_loss/size"):
        assert found[0].metrics[key] == found[1].metrics[key]
    assert (found[0].predictions == found[2].predictions).all()
    assert (found[0].label_ids == found[2].label_ids).all()


@pytest.mark.parametrize("reentrant", [False, True])
def test_steps_are_skipped_only_if_the_graph_cannot_be_run_twice(reentrant, tmp_path):
    checkpoints = {"use_reentrant": reentrant}
    settings = {"gradient_checkpointing": True, "gradient_checkpointing_kwargs": checkpoints}
    settings |= {"max_steps": 24, "learning_rate": 0.03, "optim": "adamw_torch"}
    trainer = trained(Picking, tmp_path, language_model, TEXTS, settings, wrap=torch_moo.Balanced)
    summary = trainer.loss_summary()
    assert bool(summary.skipped) == reentrant
    assert summary.shares.keys() == {"task", "size"}
    assert summary.recent["task"] < summary.first["task"]


def test_the_trainer_logs_the_losses_that_callables_gave(tmp_path):
    class Lazy(Picking):
        def compute_losses(self, outputs, inputs):
            return {"task": partial(outputs["loss"].add, 0), "size": partial(size, outputs)}

    wrap = partial(torch_moo.Alternating, steps=[1, 1])
    trainer = trained(Lazy, tmp_path, settings={"logging_steps": 1}, wrap=wrap)
    first, second = trainer.state.log_history[:2]
    assert [first["loss"], second["loss"]] == pytest.approx(
        [first["loss/task"], second["loss/size"]], rel=1e-3
    )


class Module(LightningMixin, lightning.LightningModule):
    def __init__(self, wrap, form=dict):
        super().__init__()
        self.model, self.wrap, self.form = Classifier(), wrap, form

    def compute_losses(self, batch):
        outputs = self.model(**batch)
        return self.form({"task": outputs["loss"], "size": size(outputs)})

    def configure_optimizers(self):
        return self.wrap(self, torch.optim.Adam(self.parameters(), 0.03))


def fit(module, steps, **options):
    silent = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    trainer = lightning.Trainer(accelerator="cpu", max_steps=steps, **silent, **options)
    trainer.fit(module, DataLoader(ROWS, 8), DataLoader(ROWS, 16))
    return trainer


@pytest.mark.parametrize(
    "wrap",
    [partial(torch_moo.Alternating, steps=[1, 1]), partial(torch_moo.MinNorm, mode="incremental")],
)
def test_lightning_logs_the_losses_that_callables_gave(wrap):
    def lazily(losses):
        return {name: partial(loss.add, 0) for name, loss in losses.items()}

    trainer = fit(Module(lambda _, adam: wrap(adam), lazily), 3)
    assert trainer.callback_metrics["train_loss"] == trainer.optimizers[0].last.losses.nansum() > 0


@pytest.mark.parametrize("wrap", [torch_moo.Balanced, torch_moo.CentralDescent])
def test_lightning_skips_an_empty_batch_under_a_loss_scaler(wrap):
    module = Module(lambda _, adam: wrap(adam))
    module.form = lambda losses: dict.fromkeys(losses) if module.global_step == 3 else losses
    scaler = torch.amp.GradScaler("cpu", init_scale=4.0)
    fit(module, 5, plugins=lightning.pytorch.plugins.MixedPrecision("16-mixed", "cpu", scaler))
    assert module.loss_summary().steps == 5


def test_a_compiled_lightning_module_trains_in_one_pass():
    module = Module(lambda _, adam: torch_moo.Balanced(adam))
    fit(torch.compile(module, backend="aot_eager"), 20)
    summary = module.loss_summary()
    assert summary.skipped and summary.shares.keys() == {"task", "size"}
    assert summary.recent["task"] < summary.first["task"]
