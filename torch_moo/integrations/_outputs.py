"""Tell the losses from the predictions in what a model returns to the Hugging Face ``Trainer``."""

import copy
from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torch_moo._errors import InputError
from torch_moo._trees import tree_map
from torch_moo.gradients import Losses, has_gradient

_GROUPS = ("losses", "loss_dict")


def losses_in(outputs: Any) -> Losses:
    if not isinstance(outputs, Mapping):
        return outputs
    for key in _GROUPS:
        if outputs.get(key) is not None:
            return outputs[key]
    scalars = {key: value for key, value in outputs.items() if _is_scalar(value)}
    if "loss" in scalars and sum(map(has_gradient, scalars.values())) > 1:
        raise InputError(
            "The model returns 'loss' and other losses, and it may or may not be their total. "
            "Return the objectives under 'losses', or override compute_losses to pick them."
        )
    return scalars


def predictions_in(outputs: Any) -> Mapping[str, Any]:
    """In a mapping, since the ``Trainer`` takes the first part of anything else for the loss."""
    if not isinstance(outputs, Mapping):
        parts = outputs if isinstance(outputs, (list, tuple)) else [outputs]
        outputs = {str(position): part for position, part in enumerate(parts)}
    kept = {k: v for k, v in outputs.items() if k not in _GROUPS and not _is_scalar(v)}
    return outputs if outputs.keys() - kept.keys() <= {"loss"} else kept


def with_loss(outputs: Any, loss: Tensor) -> Mapping[str, Any]:
    """A copy, with ``loss`` in place of any that the model has computed."""
    copied: Any = (
        copy.copy(outputs) if isinstance(outputs, Mapping) else dict(predictions_in(outputs))
    )
    copied["loss"] = loss
    return copied


class DeviceMeans:
    """``DataParallel`` makes a vector of each scalar. This takes its mean over all rows."""

    def __init__(self) -> None:
        self._per_device: set[object] = set()

    def of(self, outputs: Any, rows: int, devices: int) -> Any:
        if isinstance(outputs, Tensor) and outputs.ndim < 2:
            raise InputError(
                "DataParallel joins the devices' tensors of losses end to end. Return the losses "
                "as a dictionary or a list."
            )
        sizes = [len(part) for part in torch.empty(rows, device="cpu").chunk(devices)]
        keys = {k: k for k in outputs} if isinstance(outputs, Mapping) else range(len(outputs))
        return tree_map(
            lambda entry, key: tree_map(partial(self._mean, sizes, key), entry),
            outputs,
            keys,
            is_leaf=lambda entry: entry is not outputs,
        )

    def _mean(self, sizes: list[int], key: object, output: Any) -> Any:
        if not isinstance(output, Tensor) or output.shape != (len(sizes),):
            return output
        # With one row on each device, a prediction has this shape too. Earlier batches tell.
        if max(sizes) == 1 and self._per_device and key not in self._per_device:
            return output
        self._per_device.add(key)
        return sum(part * (size / sum(sizes)) for part, size in zip(output, sizes, strict=True))


def _is_scalar(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return bool(value) and all(map(_is_scalar, value))
    return isinstance(value, Real) or (isinstance(value, Tensor) and not value.ndim)
