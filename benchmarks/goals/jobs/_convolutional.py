"""A convolutional network with batch normalisation, few labels, and aids that need none."""

from functools import partial

import torch
from torch import nn
from torch.nn import functional

from benchmarks.goals.jobs._fashion import class_loss, pictures
from benchmarks.goals.jobs._job import Job


def convolutional() -> Job:
    """Judged by the cross-entropy, with 500 labels.

    On unlabelled pictures, it also redraws each one, tells how much ink it has, and gives a
    shifted and mirrored copy the same class.
    """
    trunk = nn.Sequential(
        nn.Unflatten(1, (1, 14, 14)),
        *(nn.Conv2d(1, 8, 4, 2, 1), nn.BatchNorm2d(8), nn.ReLU()),
        *(nn.Conv2d(8, 16, 3, 2), nn.BatchNorm2d(16), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(144, 48), nn.ReLU()),
    )
    classify, redraw, weigh = (nn.Linear(48, width) for width in (10, 196, 1))
    train = pictures()[0]
    labelled = train[:500]

    def losses():
        (seen, labels), (unseen, _) = labelled.draw(24), train.draw(24)
        moved = unseen.view(-1, 14, 14).flip(2).roll(int(torch.randint(-1, 2, ())), 2).flatten(1)
        features = trunk(torch.cat([seen, unseen, moved]))
        of_seen, of_unseen, of_moved = classify(features).chunk(3)
        unlabelled = features[24:48]
        return {
            "class": functional.cross_entropy(of_seen, labels),
            "consistency": functional.mse_loss(of_moved.softmax(1), of_unseen.softmax(1)),
            "picture": functional.mse_loss(redraw(unlabelled), unseen),
            "ink": functional.mse_loss(weigh(unlabelled)[:, 0], unseen.sum(1)),
        }

    model = nn.ModuleList([trunk, classify, redraw, weigh])
    judge = partial(class_loss, nn.Sequential(trunk, classify))
    return Job(model, losses, judge, *pictures()[1:], 600, 1e-2)
