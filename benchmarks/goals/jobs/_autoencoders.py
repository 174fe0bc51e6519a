"""Autoencoders of Fashion-MNIST, with a continuous and with a discrete code."""

import torch
from torch import nn
from torch.nn import functional

from benchmarks.goals.jobs._fashion import pictures
from benchmarks.goals.jobs._job import Job, Rows, once
from benchmarks.training.jobs import mlp

_LATENTS, _PIXEL_NOISE = 10, 0.15


def vae() -> Job:
    """Both terms are means. Judged by the negative ELBO of a Gaussian decoder, less a constant."""
    encoder, decoder = mlp(196, 64, 2 * _LATENTS), mlp(_LATENTS, 64, 196)

    def terms(pixels, noise):
        centre, log_spread = encoder(pixels).chunk(2, 1)
        spread = log_spread.exp()
        return {
            "reconstruction": functional.mse_loss(decoder(centre + spread * noise), pixels),
            "kl": ((centre.square() + spread.square() - 1) / 2 - log_spread).mean(),
        }

    def losses():
        pixels, _ = pictures()[0].draw(64)
        return terms(pixels, torch.randn(64, _LATENTS))

    def judge(pixels, noise):
        squared_error, kl = terms(pixels, noise).values()
        return 196 * squared_error / (2 * _PIXEL_NOISE**2) + _LATENTS * kl

    return Job(nn.ModuleList([encoder, decoder]), losses, judge, *_with_noise(), 1000, 1e-2)


@once
def _with_noise() -> list[Rows]:
    """Each held-out picture keeps one draw of its code, so that a model has one figure."""
    return [Rows(pixels, torch.randn(len(pixels), _LATENTS)) for pixels, _ in pictures()[1:]]


def vqvae() -> Job:
    """Six words from a book of 24 describe a picture. Judged by the squared error of a pixel."""
    encoder, decoder, book = mlp(196, 64, 18), mlp(18, 64, 196), nn.Embedding(24, 3)
    nn.init.normal_(book.weight, std=0.1)

    def terms(pixels, _):
        wanted = encoder(pixels).unflatten(1, (6, 3))
        with torch.no_grad():
            nearest = (book.weight.square().sum(1) - 2 * wanted @ book.weight.T).argmin(2)
        words = book(nearest)
        straight_through = words.detach() + wanted - wanted.detach()
        return {
            "reconstruction": functional.mse_loss(decoder(straight_through.flatten(1)), pixels),
            "codebook": functional.mse_loss(words, wanted.detach()),
            "commitment": functional.mse_loss(wanted, words.detach()),
        }

    return Job(
        nn.ModuleList([encoder, decoder, book]),
        lambda: terms(*pictures()[0].draw(64)),
        lambda *columns: terms(*columns)["reconstruction"],
        *pictures()[1:],
        steps=1500,
        rate=5e-3,
    )
