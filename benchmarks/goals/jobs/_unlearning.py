"""Make a trained classifier forget one class, by ascent on its loss."""

import copy

import torch
from torch import nn
from torch.nn import functional

from benchmarks.goals.jobs._fashion import class_loss, fitted, pictures
from benchmarks.goals.jobs._job import Job, once
from benchmarks.training.jobs import mlp

_TROUSERS = 1


def unlearning() -> Job:
    """Forget trousers, with 2,000 training rows still at hand.

    Judged by the error rate, where any answer but "trousers" is right for trousers.
    """
    original, at_hand = _classifier(), pictures()[0][:2000]
    network, unwanted = copy.deepcopy(original), at_hand.columns[1] == _TROUSERS
    trousers, others = at_hand[unwanted], at_hand[~unwanted]

    def losses():
        pairs = zip(network.parameters(), original.parameters(), strict=True)
        return {
            "forget": -class_loss(network, *trousers.draw(16)),
            "retain": class_loss(network, *others.draw(64)),
            "drift": sum(functional.mse_loss(p, old.detach(), reduction="sum") for p, old in pairs),
        }

    def right_answers(labels):
        return functional.one_hot(labels, 10).bool() ^ (labels == _TROUSERS)[:, None]

    def judge(pixels, labels):
        logs = network(pixels).log_softmax(1)
        return -logs.masked_fill(~right_answers(labels), -torch.inf).logsumexp(1).mean()

    def error_rate(pixels, labels):
        answers = network(pixels).argmax(1, keepdim=True)
        return 1 - right_answers(labels).gather(1, answers).float().mean()

    return Job(network, losses, judge, *pictures()[1:], 1000, 3e-4, error_rate)


@once
def _classifier() -> nn.Module:
    return fitted(mlp(196, 64, 10), pictures()[0], 1500)
