"""A mixin for the Hugging Face ``Trainer``."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_moo._errors import InputError, warn
from torch_moo.gradients import Losses, has_gradient
from torch_moo.integrations._attributes import replaced
from torch_moo.integrations._goal import HeldOutGoal, Names
from torch_moo.integrations._losses import Batch, WithFeatures, find_wrapper, rows_of, with_features
from torch_moo.integrations._means import Logs, values_of
from torch_moo.integrations._outputs import DeviceMeans, losses_in, predictions_in, with_loss
from torch_moo.integrations._trl import as_in_evaluation, preference_terms
from torch_moo.optim import Summary

_REMEDY = "Give the Trainer wrap=torch_moo.Balanced, or optimizers=(wrapper, None)."
_NAME_THEM = "Return the terms by name, as in {'task': loss, 'kl': kl}."
_FOR_THE_LOSS = ("labels", "decoder_input_ids", "decoder_attention_mask")

Inputs = dict[str, Any]


class TrainerMixin:
    """Trains a Hugging Face ``Trainer`` on several losses. Put it first among the base classes.

    Have the model return the losses, pick them in `compute_losses`, or return them by name from
    your own ``compute_loss``. Each is a mean over its batch. So that a base class's loss is one
    too, loss code runs as if nothing were accumulated: it sees one accumulation step, and the mean
    ``num_items_in_batch`` of the accumulated batches. With TRL's ``DPOTrainer``, each entry of
    ``loss_type`` is a loss of its own. The ``Trainer`` runs its own step.

    The logs get `StepRecord.as_dict`, with ``loss/NAME`` as a mean over the logging interval.
    ``loss`` and ``eval_loss`` are plain sums, and ``eval_loss/NAME`` is each objective's own. Other
    arguments go to the ``Trainer``.

    Args:
        wrap: Makes a wrapper of the optimizer that the ``Trainer`` builds, such as
            ``torch_moo.Balanced``. Or leave it out, and pass ``optimizers=(wrapper, None)``.
        goal: The name of a loss, or a list of names. ``wrap`` is then also given
            ``goal=self.goal_from(goal)``.

    Attributes:
        metric_names: Entries to keep out of ``eval_loss``. One that had no gradient in training is
            kept out anyway, so this matters only to an evaluation without training.
    """

    metric_names: Collection[str] = ()
    optimizer: Any
    args: Any
    accelerator: Any

    def __init__(
        self,
        *args: Any,
        wrap: Callable[..., Optimizer] | None = None,
        goal: Names | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        if wrap is not None and self.optimizer is not None:
            raise InputError("Pass either wrap= or optimizers=(wrapper, None), but not both.")
        if goal is not None and wrap is None:
            raise InputError("goal= needs wrap=torch_moo.Balanced.")
        if getattr(self, "is_deepspeed_enabled", False):
            raise InputError("DeepSpeed is not supported. Use fsdp= with version 2, or plain DDP.")
        self.can_return_loss = True  # also for a model whose targets are not called "labels"
        self._moo_wrap = wrap and (
            wrap if goal is None else partial(wrap, goal=self.goal_from(goal))
        )
        self._moo_logs, self._moo_devices = Logs(), DeviceMeans()
        self._moo_summed: tuple[Tensor, Any] | None = None
        self._moo_batch: Batch | None = None
        self._moo_checked: set[str] = set()
        # On the instance, so that it comes after any subclass's compute_loss.
        vars(self)["compute_loss"] = self._scalar_for_trainer

    def compute_losses(self, outputs: Any, inputs: Mapping[str, Any]) -> Losses | WithFeatures:
        """Pick the losses from the model's outputs, each a mean over rows. You may override it.

        A sequence or a tensor is taken whole. From a mapping it takes the entry ``"losses"`` or
        ``"loss_dict"`` if there is one, and otherwise every scalar. If the trainer has loss code of
        its own (label smoothing, ``compute_loss_func``, or a base class's ``compute_loss``), its
        result is ``outputs["loss"]``, and has to be used.
        """
        return losses_in(outputs)

    def compute_loss(
        self,
        model: nn.Module,
        inputs: Inputs,
        return_outputs: bool = False,
        num_items_in_batch: Any = None,
    ) -> Any:
        """For a subclass's call through ``super()``: the plain sum of the losses so far."""
        result, outputs = self._picked(model, inputs, return_outputs, num_items_in_batch)
        losses, features = with_features(result)
        values = values_of(losses) if len(losses) else {}
        total = torch.as_tensor(self._moo_logs.total(values, self.metric_names))
        self._moo_summed = total, WithFeatures(values, features)
        return (total, outputs) if return_outputs else total

    def goal_from(self, name: Names, dataset: Any = None) -> Callable[[], Any]:
        """A ``goal`` for `Balanced`: the loss ``name``, on batches of held-out rows.

        They come in turn from ``dataset``, or else from ``eval_dataset``, prepared as for
        ``evaluate``. The model's layers stay in training mode. With a list of names, the goal is to
        lower them all.
        """
        return HeldOutGoal(name, partial(self._held_out, dataset), self._held_out_losses)

    def loss_summary(self) -> Summary:
        """The wrapper's ``summary()``."""
        return find_wrapper(self.optimizer, _REMEDY).summary()

    # What the Trainer calls:

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Any:
        is_new = self.optimizer is None
        super().create_optimizer(*args, **kwargs)  # type: ignore[misc]
        if is_new and self._moo_wrap is not None:
            self.optimizer = self._moo_wrap(self.optimizer)
        return self.optimizer

    def training_step(self, *args: Any, **kwargs: Any) -> Any:
        """Returns the loss for the logs anew, since the backward pass may have run callables."""
        loss = super().training_step(*args, **kwargs)  # type: ignore[misc]
        batch, self._moo_batch = self._moo_batch, None
        return loss if batch is None else batch.total(self.args.device) / self._calls()

    def prediction_step(
        self,
        model: nn.Module,
        inputs: Inputs,
        prediction_loss_only: bool,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """When it generates, ``Seq2SeqTrainer`` would take the loss from the model directly."""
        trainer: Any = self
        step = partial(super().prediction_step, model)  # type: ignore[misc]
        generates = getattr(self.args, "predict_with_generate", False) and "labels" in inputs
        if prediction_loss_only or not generates:
            return step(inputs, prediction_loss_only, *args, **kwargs)
        loss, *_ = step(dict(inputs), True, *args, **kwargs)
        prompts = {key: value for key, value in inputs.items() if key not in _FOR_THE_LOSS}
        _, tokens, _ = step(prompts, False, *args, **kwargs)
        labels = trainer._prepare_inputs(inputs)["labels"]
        if tokens is not None and labels.shape[-1] < tokens.shape[-1]:
            labels = trainer._pad_tensors_to_max_len(labels, tokens.shape[-1])
        return loss, tokens, labels

    def evaluation_loop(self, *args: Any, metric_key_prefix: str = "eval", **kwargs: Any) -> Any:
        parent: Any = super()
        self._moo_logs.evaluation.finish()
        output = parent.evaluation_loop(*args, metric_key_prefix=metric_key_prefix, **kwargs)
        for key, value in self._moo_logs.evaluation.finish().items():
            output.metrics.setdefault(f"{metric_key_prefix}_{key}", value)
        return output

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if "loss" in logs and (record := find_wrapper(self.optimizer, _REMEDY).last) is not None:
            logs.update(record.as_dict() | self._moo_logs.training.finish())
        super().log(logs, *args, **kwargs)  # type: ignore[misc]

    def _scalar_for_trainer(
        self, model: nn.Module, inputs: Inputs, return_outputs: bool = False, **options: Any
    ) -> Any:
        trainer: Any = self
        if trainer.is_in_train and torch.is_grad_enabled():
            return self._for_training(model, inputs, return_outputs, options)
        rows, total = rows_of(inputs) or 1, math.nan
        result, outputs = self._named(model, inputs, return_outputs, options)
        if len(losses := with_features(result).losses):  # Rows to predict need have none.
            total = self._moo_logs.add_evaluation("loss", losses, rows, self.metric_names)
        loss = torch.tensor(total, device=self.args.device)
        if not return_outputs:
            return loss
        return loss, {} if losses is outputs else predictions_in(outputs)

    def _for_training(
        self, model: nn.Module, inputs: Inputs, return_outputs: bool, options: dict[str, Any]
    ) -> Any:
        trainer: Any = self
        calls, count = self._calls(), options.get("num_items_in_batch")
        if count is not None:
            options["num_items_in_batch"] = count / calls
        with self._without_accumulation():
            result, outputs = self._named(model, inputs, return_outputs, options)
        batch = self._moo_batch = Batch(result, self._without_accumulation, self._moo_logs)
        if batch.names == ("loss",) and "alone" not in self._moo_checked:
            self._moo_checked.add("alone")
            warn(f"The trainer computes one loss, so there is nothing to weigh. {_NAME_THEM}")
        scalar = batch.scalar(find_wrapper(self.optimizer, _REMEDY), self.args.device, calls)
        declared = getattr(self, "loss_is_scaled_for_ga", None)
        by_count = count is not None and trainer.model_accepts_loss_kwargs
        if declared or (declared is None and (by_count or trainer.compute_loss_func is not None)):
            scalar = scalar / calls  # The Trainer takes it to be divided already.
        return (scalar, outputs) if return_outputs else scalar

    def _calls(self) -> int:
        """How many this step accumulates. The last step of an epoch may have fewer."""
        calls = getattr(self, "current_gradient_accumulation_steps", None)
        return calls or self.args.gradient_accumulation_steps

    @contextmanager
    def _without_accumulation(self) -> Iterator[None]:
        settings = replaced(self.args, gradient_accumulation_steps=1)
        with settings, replaced(self, current_gradient_accumulation_steps=1):
            yield

    # Finding the losses:

    def _named(
        self, model: nn.Module, inputs: Inputs, wants_outputs: bool, options: dict[str, Any]
    ) -> tuple[Any, Any]:
        """The losses and any outputs, from all the loss code that there is."""
        own = type(self).compute_loss
        if own is TrainerMixin.compute_loss:
            return self._picked(model, inputs, wants_outputs, options.get("num_items_in_batch"))
        self._moo_summed = None
        found = own(self, model, inputs, return_outputs=wants_outputs, **options)
        result, outputs = found if wants_outputs else (found, None)
        summed, self._moo_summed = self._moo_summed, None
        if summed is not None and result is summed[0]:
            return summed[1], outputs
        is_lone = isinstance(result, Tensor) and not result.ndim
        if is_lone and summed is not None and sum(map(has_gradient, summed[1].losses.values())) > 1:
            raise InputError(
                "compute_loss has changed the sum of the losses, so they can no longer be weighed "
                f"apart. Move that code into compute_losses. {_NAME_THEM}"
            )
        return {"loss": result} if is_lone else result, outputs

    def _picked(
        self, model: nn.Module, inputs: Inputs, wants_outputs: bool, count: Any
    ) -> tuple[Any, Any]:
        """The same, without a subclass's ``compute_loss``."""
        trainer: Any = self
        picks = type(self).compute_losses is not TrainerMixin.compute_losses
        has_code = self._base_has_loss_code()
        smooths = trainer.label_smoother and not trainer.compute_loss_func and "labels" in inputs
        if has_code or smooths:
            wants_outputs |= picks or not has_code
            parent: Any = super()
            with preference_terms(self, wanted=not picks) as split:
                found = parent.compute_loss(
                    model, dict(inputs), wants_outputs, num_items_in_batch=count
                )
            loss, outputs = found if wants_outputs else (found, None)
            loss = split(loss)
        else:
            loss, outputs = self._run(model, inputs, count)
        if loss is None:
            return self.compute_losses(outputs, inputs), outputs
        if not isinstance(loss, Tensor):
            return loss, outputs
        loss = loss.mean()  # of DataParallel's devices
        if has_code and not picks:
            return {"loss": loss}, outputs
        result = self.compute_losses(with_loss(outputs, loss), inputs)
        self._check_used(loss, with_features(result).losses)
        return result, outputs

    def _base_has_loss_code(self) -> bool:
        later = type(self).__mro__[type(self).__mro__.index(TrainerMixin) + 1 :]
        return sum("compute_loss" in vars(base) for base in later) > 1

    def _run(self, model: nn.Module, inputs: Inputs, count: Any) -> tuple[Any, Any]:
        """The result of any ``compute_loss_func``, and the model's outputs."""
        trainer: Any = self
        function, given = trainer.compute_loss_func, dict(inputs)
        if count is not None and getattr(self.args, "average_tokens_across_devices", False):
            count = count / max(self.accelerator.num_processes, self.args.n_gpu)
        if count is not None and trainer.model_accepts_loss_kwargs:
            given["num_items_in_batch"] = count
        labels = None if function is None else given.pop("labels", None)
        outputs = model(**given)
        if isinstance(model, nn.DataParallel) and (rows := rows_of(inputs)) is not None:
            outputs = self._moo_devices.of(outputs, rows, self.args.n_gpu)
        return function and function(outputs, labels, num_items_in_batch=count), outputs

    def _check_used(self, loss: Tensor, losses: Losses) -> None:
        if not loss.requires_grad or "used" in self._moo_checked:
            return
        terms = [value for value in values_of(losses).values() if has_gradient(value)]
        if (
            not terms
            or torch.autograd.grad(terms, loss, retain_graph=True, allow_unused=True)[0] is None
        ):
            raise InputError(
                "The trainer computes a loss of its own (by label_smoothing_factor, "
                "compute_loss_func or a base class's compute_loss), which the objectives leave "
                "out. Override compute_losses, and return outputs['loss'] among them."
            )
        self._moo_checked.add("used")

    def _held_out(self, dataset: Any) -> Iterable[Any]:
        trainer: Any = self
        if dataset is None and (
            trainer.eval_dataset is None or isinstance(trainer.eval_dataset, dict)
        ):
            raise InputError(
                "The goal needs one set of held-out rows. Pass it as eval_dataset, or to goal_from."
            )
        # With persistent workers, the Trainer would share one cached loader with `evaluate`.
        with replaced(self, _eval_dataloaders={}):
            loader = trainer.get_eval_dataloader(dataset)
        # Accelerate would take the end of its own loader for that of an epoch.
        return getattr(loader, "base_dataloader", loader)

    def _held_out_losses(self, inputs: Inputs) -> Losses:
        trainer: Any = self
        with trainer.compute_loss_context_manager(), as_in_evaluation(self):
            found = self._named(trainer.model, trainer._prepare_inputs(inputs), False, {})
        return with_features(found[0]).losses
