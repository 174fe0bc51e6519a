"""Mixins and a callback for training frameworks. Importing them loads no framework."""

from torch_moo.integrations._lightning import LightningMixin
from torch_moo.integrations._losses import WithFeatures
from torch_moo.integrations._reward_limits import RewardLimits
from torch_moo.integrations._trainer import TrainerMixin

__all__ = ["LightningMixin", "RewardLimits", "TrainerMixin", "WithFeatures"]
