"""A small student with few labels and two teachers."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.goals.jobs._fashion import class_loss, error_rate, fitted, pictures
from benchmarks.goals.jobs._job import Job, Rows, once
from benchmarks.training.jobs import mlp

_TEMPERATURE = 3


def distillation() -> Job:
    """Judged by the error rate. 1,000 pictures have labels, and 6,000 the teachers' answers.

    One teacher is wide and saw 20,000 labels. Its last features are the hints. The other saw 300.
    """
    student, projection = mlp(196, 24, 10), nn.Linear(24, 48)
    labelled, transfer = pictures()[0][:1000], _answers()

    def losses():
        pixels, strong, weak, hints = transfer.draw(64)
        features = student[1](student[0](pixels))
        softened = (student[2](features) / _TEMPERATURE).log_softmax(1)
        return {
            "labels": class_loss(student, *labelled.draw(32)),
            "strong teacher": functional.kl_div(softened, strong, reduction="batchmean"),
            "weak teacher": functional.kl_div(softened, weak, reduction="batchmean"),
            "hints": functional.mse_loss(projection(features), hints),
        }

    judge, figure = partial(class_loss, student), partial(error_rate, student)
    model = nn.ModuleList([student, projection])
    return Job(model, losses, judge, *pictures()[1:], 1000, 2e-2, figure)


@once
def _answers() -> Rows:
    train = pictures()[0]
    strong = fitted(mlp(196, 192, 48, 10), train, 1200)
    weak = fitted(mlp(196, 32, 10), train[-300:], 200)
    pixels, _ = train[:6000]

    def answer(teacher: nn.Module) -> Tensor:
        return (teacher(pixels) / _TEMPERATURE).softmax(1)

    with torch.no_grad():
        return Rows(pixels, answer(strong), answer(weak), strong[:-1](pixels))
