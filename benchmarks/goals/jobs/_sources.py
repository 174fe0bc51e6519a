"""One classifier, and five sets of labelled pictures of mixed worth."""

from functools import partial

import torch
from torch.nn import functional

from benchmarks.goals.jobs._fashion import class_loss, pictures
from benchmarks.goals.jobs._job import Job, Rows, once
from benchmarks.training.jobs import mlp

_LOOKS_LIKE = [6, 3, 4, 0, 2, 7, 0, 9, 6, 7]  # the class that each one is mistaken for


def sources() -> Job:
    """Judged by the cross-entropy on clean rows, of which only 400 are there to train on."""
    network, sets = mlp(196, 64, 10), _sets()

    def losses():
        return {name: class_loss(network, *rows.draw(32)) for name, rows in sets.items()}

    return Job(network, losses, partial(class_loss, network), *pictures()[1:], 1200, 2e-2)


@once
def _sets() -> dict[str, Rows]:
    checked, crowd, blurred, shop, scraped = pictures()[0].split([400, 5000, 4000, 5000, 3000])
    pixels, labels = crowd
    mistaken = torch.rand(len(crowd)) < 0.35
    crowd = Rows(pixels, torch.where(mistaken, torch.tensor(_LOOKS_LIKE)[labels], labels))
    pixels, labels = blurred
    blurred = Rows(functional.avg_pool2d(pixels.view(-1, 14, 14), 3, 1, 1).flatten(1), labels)
    pixels, labels = scraped
    return {
        "checked": checked,
        "crowd": crowd,
        "blurred": blurred,
        "tops only": shop[torch.isin(shop.columns[1], torch.tensor([0, 2, 4, 6]))],
        "misjoined": Rows(pixels, labels.roll(1)),
    }
