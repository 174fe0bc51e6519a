"""Matrix factorisation of sparse ratings, with what else a shop knows."""

import torch
from torch import nn
from torch.nn import functional

from benchmarks.goals.jobs._job import Job, Rows, once

_USERS, _ITEMS, _TASTES, _GENRES = 300, 200, 5, 8


def recommender() -> Job:
    """Judged by the squared error of a rating, with 4,000 ratings to learn from.

    Clicks are many, and follow taste in part and popularity in part. Each item has a genre.
    """
    users, items = nn.Embedding(_USERS, 12), nn.Embedding(_ITEMS, 12)
    for table in (users, items):
        nn.init.normal_(table.weight, std=0.1)
    genre_head, (clicks, genres, (ratings, validation, test)) = nn.Linear(12, _GENRES), _shop()

    def liking(user, item):
        return (users(user) * items(item)).sum(1)

    def judge(user, item, rating):
        return functional.mse_loss(liking(user, item), rating)

    def losses():
        user, item, clicked = clicks.draw(256)
        return {
            "ratings": judge(*ratings.draw(128)),
            "clicks": functional.binary_cross_entropy_with_logits(liking(user, item), clicked),
            "genres": functional.cross_entropy(genre_head(items.weight), genres),
            "squares": users.weight.square().sum() + items.weight.square().sum(),
        }

    model = nn.ModuleList([users, items, genre_head])
    return Job(model, losses, judge, validation, test, 1200, 5e-2, goal_batch=256)


@once
def _shop() -> tuple[Rows, torch.Tensor, list[Rows]]:
    """The clicks, the genres, and the training, validation and test ratings, which are centred."""
    tastes, traits = torch.randn(_USERS, _TASTES), torch.randn(_ITEMS, _TASTES)
    pairs = torch.randperm(_USERS * _ITEMS)
    user, item = pairs // _ITEMS, pairs % _ITEMS
    liking = (tastes[user] * traits[item]).sum(1) / _TASTES**0.5
    clicked = torch.bernoulli((liking + torch.randn(_ITEMS)[item]).sigmoid())
    genres = (traits @ torch.randn(_TASTES, _GENRES) + torch.randn(_ITEMS, _GENRES)).argmax(1)
    ratings = Rows(user, item, liking + 0.5 * torch.randn(len(pairs)))
    return Rows(user, item, clicked)[-20_000:], genres, ratings.split([4000, 1000, 10_000])
