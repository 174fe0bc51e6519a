"""Find a loss that is kept from learning by another."""

from collections.abc import Collection

import numpy as np

from torch_moo.optim.summary._history import LOSS, History

_COLLAPSED = 1e-4  # of the loss's early level
_OPPOSED = -0.5  # a cosine


def find_collapse(history: History, exempt: Collection[str]) -> str | None:
    """A warning's text, if one loss has stalled and another is to blame.

    A loss has stalled if it is still near its first value, and has stopped falling. Another is to
    blame if it has a large share of the step, and has either fallen to almost nothing, or pulls the
    opposite way without getting anywhere itself. A loss that has been negative has no zero to fall
    to, so it is shifted to start at its first size or its range, whichever is larger.
    """
    values, first = history.by_period()[:, LOSS], history.first
    peak = np.fmax.reduce(values)
    span = peak - np.fmin.reduce(values)
    opening = np.ma.median(np.ma.masked_invalid(values[:8]), 0).filled(0)
    is_signed = (values < 0).any(0)
    shift = np.where(is_signed, np.fmax(abs(first), span) - opening, 0)
    first = np.where(is_signed, opening, first)  # Near zero, one value is mostly noise.
    true, shares, *_ = history.mean(0.75)
    first, earlier, recent = first + shift, history.mean(0.5, 0.75)[LOSS] + shift, true + shift
    judged = np.array([name not in exempt for name in history.names]) & (first > 0)
    has_stopped = recent > np.where(is_signed, 0.9, 0.98) * earlier
    # One that began nearly solved, rose and came down again has been learning.
    has_fallen = ~is_signed & (recent < 0.2 * peak)
    stopped = judged & has_stopped & ~has_fallen & (recent < 1.5 * first) & (shares > 0)
    early = np.fmax(first, opening)
    collapsed = judged & ~is_signed & (recent < _COLLAPSED * early)
    stuck = judged & (recent < 1.1 * earlier) & ((recent > 0.9 * earlier) | (recent < 0.2 * first))
    # Two opposed losses may both have stalled. One that has never moved is the one that has won.
    is_pinned, left = span < 0.05 * first, recent / np.where(judged, first, 1)
    for k in sorted(np.flatnonzero(stopped).tolist(), key=lambda k: (is_pinned[k], -left[k])):
        strong = (shares > 0.5 * shares[k]) & (np.arange(len(shares)) != k)
        if left[k] > 0.2 and (blamed := np.flatnonzero(strong & collapsed)).size:
            return _message(history, k, blamed[0], true, "has collapsed to")
        opposed = strong & stuck & (history.cosines[k] < _OPPOSED) & (is_pinned >= is_pinned[k])
        if left[k] > 0.5 and (blamed := np.flatnonzero(opposed)).size:
            return _message(history, k, blamed[0], true, "pulls against it, and stays at")
    return None


def _message(history: History, stalled: int, blamed: int, recent: np.ndarray, verb: str) -> str:
    victim, culprit = history.names[stalled], history.names[blamed]
    return (
        f"The loss {victim!r} has stalled at {recent[stalled]:.3g}, from "
        f"{history.first[stalled]:.3g} at the start, while {culprit!r} {verb} "
        f"{recent[blamed]:.3g} and still takes much of the step. A small coefficient on a loss "
        f"does not lower its share. If {culprit!r} is only an aid, give it a priority: "
        f"torch_moo.Balanced(optimizer, priority={{{culprit!r}: 0.1}}). If it only has to be low "
        f"enough, give it a limit: limits={{{culprit!r}: ...}}. If it is a regulariser, give "
        "Balanced a goal, or add it to the loss that it regularises."
    )
