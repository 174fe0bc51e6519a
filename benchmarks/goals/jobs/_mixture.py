"""A small language model on a mixture of corpora, for the sake of one of them."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.goals.jobs._job import Job, Rows, once
from benchmarks.training.jobs import mlp

_TOKENS = 24
# How much a corpus follows each of four grammars, and how many tokens it has.
_CORPORA = {
    "target": ([0.7, 0.7, 0.0, 0.0], 1500),
    "related": ([0.95, 0.3, 0.0, 0.0], 20_000),
    "half related": ([0.0, 0.8, 0.6, 0.0], 20_000),
    "web": ([0.3, 0.3, 0.3, 0.3], 20_000),
    "foreign": ([0.0, 0.0, 0.3, 0.95], 20_000),
    "boilerplate": ([2.0, 0.0, 2.0, 0.0], 300),
}


def mixture() -> Job:
    """Predict a token from the two before it. Judged by the perplexity on the target's language."""
    network = nn.Sequential(nn.Embedding(_TOKENS, 16), nn.Flatten(), *mlp(32, 64, _TOKENS))
    corpora, held_out = _text()

    def judge(contexts, tokens):
        return functional.cross_entropy(network(contexts), tokens)

    def losses():
        batches = (corpus.draw(32) for corpus in corpora.values())
        contexts, tokens = map(torch.cat, zip(*batches, strict=True))
        surprises = functional.cross_entropy(network(contexts), tokens, reduction="none")
        return dict(zip(corpora, surprises.view(-1, 32).mean(1), strict=True))

    def perplexity(contexts, tokens):
        return judge(contexts, tokens).exp()

    return Job(network, losses, judge, *held_out, 1200, 2e-2, perplexity, goal_batch=256)


@once
def _text() -> tuple[dict[str, Rows], list[Rows]]:
    """A grammar gives the next token's logits, as a sum of one term for each token before it."""
    grammars = 1.6 * (torch.randn(_TOKENS, 1, _TOKENS, 4) + torch.randn(1, _TOKENS, _TOKENS, 4))

    def write(shares: list[float], length: int) -> Rows:
        return _sampled((grammars @ torch.tensor(shares)).softmax(2), length)

    corpora = {name: write(*recipe) for name, recipe in _CORPORA.items()}
    return corpora, [write(_CORPORA["target"][0], length) for length in (1000, 20_000)]


def _sampled(chances: Tensor, length: int) -> Rows:
    """Contexts and their next tokens, from documents of 20 tokens."""
    tokens = list(torch.randint(_TOKENS, (2, length // 20)))
    for _ in range(20):
        tokens.append(torch.multinomial(chances[tokens[-2], tokens[-1]], 1)[:, 0])
    windows = torch.stack(tokens, 1).unfold(1, 3, 1).flatten(0, 1)
    windows = windows[torch.randperm(len(windows))]
    return Rows(windows[:, :2], windows[:, 2])
