"""A mixin for a ``LightningModule``."""

from collections.abc import Callable, Collection, Iterable
from functools import cached_property, partial
from typing import Any

from torch import Tensor

from torch_moo._errors import InputError
from torch_moo.gradients import Losses
from torch_moo.integrations._attributes import replaced
from torch_moo.integrations._goal import HeldOutGoal, Names
from torch_moo.integrations._losses import Batch, WithFeatures, find_wrapper, rows_of, with_features
from torch_moo.integrations._means import Logs
from torch_moo.optim import Summary, Wrapper

_REMEDY = "Wrap it in configure_optimizers, as in torch_moo.Balanced(optimizer)."


class LightningMixin:
    """Trains a ``LightningModule`` on several losses. Put it first among the base classes.

    Write `compute_losses` in place of the training, validation and test steps, and return a
    wrapper from ``configure_optimizers``. Accumulation, clipping, mixed precision, DDP and
    checkpoints then work through the ``Trainer`` as usual.

    The loggers get `StepRecord.as_dict` every ``log_every_n_steps``, with ``loss/NAME`` as a mean
    over that interval. For callbacks there are
    ``train_loss``, ``val_loss`` and ``test_loss``, which are plain sums, and ``val_loss/NAME`` and
    ``test_loss/NAME``. If you override ``on_validation_epoch_end`` or ``on_test_epoch_end``, call
    ``super()`` there.

    Attributes:
        metric_names: Entries to keep out of those sums. One that had no gradient in training is
            kept out anyway, so this matters only to an evaluation without training.
    """

    metric_names: Collection[str] = ()
    trainer: Any
    _moo_batch: tuple[Batch, Tensor, int | None] | None = None

    def compute_losses(self, batch: Any) -> Losses | WithFeatures:
        """Return a batch's losses, each a mean over rows, in a form that ``opt.backward`` takes."""
        raise NotImplementedError(
            f"{type(self).__name__} needs a method compute_losses(self, batch) that returns the "
            "losses, such as a dictionary of them."
        )

    def goal_from(self, name: Names, loader: Iterable[Any] | None = None) -> Callable[[], Any]:
        """A ``goal`` for `Balanced`: the entry ``name`` of `compute_losses`, on held-out batches.

        They come in turn from ``loader``, or else from the first validation loader, and go through
        the same hooks as in validation. The module stays in training mode, and logs nothing. With
        a list of names, the goal is to lower them all.
        """
        return HeldOutGoal(name, partial(self._held_out, loader), self._held_out_losses)

    def loss_summary(self) -> Summary:
        """The wrapper's ``summary()``."""
        return self._wrapper().summary()

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        module: Any = self
        context = self.trainer.precision_plugin.train_step_context
        losses = Batch(self.compute_losses(batch), context, self._moo_logs)
        scalar = losses.scalar(self._wrapper(), module.device, self.trainer.accumulate_grad_batches)
        self._moo_batch = losses, scalar, rows_of(batch)
        return scalar

    def backward(self, loss: Tensor, *arguments: Any, **options: Any) -> None:
        module: Any = self
        latest, self._moo_batch = self._moo_batch, None
        if latest is None or not _is_multiple(loss, latest[1]):
            raise InputError(
                "LightningMixin trains only on what compute_losses returns, but training_step "
                "returned another loss. Move that into compute_losses, and remove training_step."
            )
        losses, _, rows = latest
        super().backward(loss, *arguments, **options)  # type: ignore[misc]
        module.log("train_loss", losses.total(module.device), batch_size=rows)
        self._log_record(self._wrapper())

    def validation_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._evaluate("val_loss", batch, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._evaluate("test_loss", batch, dataloader_idx)

    def on_validation_epoch_end(self) -> None:
        self._log_evaluation()

    def on_test_epoch_end(self) -> None:
        self._log_evaluation()

    @cached_property
    def _moo_logs(self) -> Logs:
        return Logs()

    def _wrapper(self) -> Wrapper:
        if len(self.trainer.optimizers) > 1:
            raise InputError("Wrap the optimizers together, as in Balanced([first, second]).")
        return find_wrapper(next(iter(self.trainer.optimizers), None), _REMEDY)

    def _held_out(self, loader: Iterable[Any] | None) -> Iterable[Any]:
        if loader is not None:
            return loader
        if self.trainer.val_dataloaders is None:  # until Lightning first validates
            with self._validating():
                self.trainer.fit_loop.epoch_loop.val_loop.setup_data()
        if (found := self.trainer.val_dataloaders) is None:
            raise InputError(
                "The goal needs held-out rows. Give fit or goal_from a loader of them."
            )
        found = list(found.values()) if isinstance(found, dict) else found
        return found[0] if isinstance(found, (list, tuple)) else found

    def _held_out_losses(self, batch: Any) -> Losses:
        module: Any = self
        precision = self.trainer.precision_plugin
        with self._validating():
            batch = module._on_before_batch_transfer(precision.convert_input(batch))
            batch = self.trainer.strategy.batch_to_device(batch)
        with precision.val_step_context(), replaced(self, log=lambda *_, **__: None):
            return with_features(self.compute_losses(batch)).losses

    def _validating(self) -> Any:
        """Data hooks ask the trainer for its stage, so as to augment only training batches."""
        state = self.trainer.state
        return replaced(state, stage=type(state.stage).VALIDATING)

    def _evaluate(self, prefix: str, batch: Any, loader: int) -> None:
        losses = with_features(self.compute_losses(batch)).losses
        prefix += f"_{loader}" if loader else ""
        self._moo_logs.add_evaluation(prefix, losses, rows_of(batch) or 1, self.metric_names)

    def _log_evaluation(self) -> None:
        module: Any = self
        module.log_dict(self._moo_logs.evaluation.finish(), sync_dist=True)

    def _log_record(self, wrapper: Wrapper) -> None:
        """Straight to the loggers: ``log`` would upload each number, and repeat stale ones."""
        trainer = self.trainer
        batches = trainer.fit_loop.epoch_loop.batch_idx + 1
        ends_step = batches % trainer.accumulate_grad_batches == 0 or trainer.is_last_batch
        every = trainer.log_every_n_steps
        if ends_step and every and (trainer.global_step + 1) % every == 0:
            assert wrapper.last is not None
            logged = wrapper.last.as_dict() | self._moo_logs.training.finish()
            for logger in trainer.loggers:
                logger.log_metrics(logged, trainer.global_step)


def _is_multiple(loss: Tensor, scalar: Tensor) -> bool:
    """Whether the graph of ``loss`` leads straight to ``scalar``, as Lightning's scaling does."""
    nodes: list[Any] = [loss.grad_fn]
    while len(nodes) == 1 and nodes[0] not in (None, scalar.grad_fn):
        nodes = [node for node, _ in nodes[0].next_functions if node is not None]
    return nodes == [scalar.grad_fn]
