"""Tracked mode: one real pass of the weighted losses, and side passes only to measure."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_moo.gradients.calls import Call, Probe, SidePasses
from torch_moo.gradients.modes._heads import Layout, weighted_pass
from torch_moo.gradients.modes._mode import Found, Mode, drop_vanished
from torch_moo.gradients.passes import SEVERAL, Corrections


class _Seen(NamedTuple):
    """``lengths`` and ``tangled`` are as for `Layout`."""

    lengths: np.ndarray
    tangled: np.ndarray
    is_outdated: bool = False


class Tracked(Mode):
    """It measures when asked, and when the graph shows something that it has not measured.

    Any other call reads nothing from the device until its pass is queued.

    Args:
        is_cautious: Whether to try any graph twice before the first measurement.
    """

    name = "tracked"
    stateful = True

    _kept: _Seen
    _seen: _Seen  # with what is pending
    _layout: Layout | None  # kept from step to step only because it is slow to work out

    def __init__(self, is_cautious: bool = False) -> None:
        self._is_cautious = is_cautious
        self._probe = Probe()
        self.load_state_dict({})

    def measure(self, call: Call, side: SidePasses, wanted: Sequence[int]) -> Found:
        side.is_cautious = self._is_cautious and not self._seen.lengths.size
        layout = self._layout_of(call)
        asked = sorted({*wanted, *layout.unmeasured})
        # The step's first call has measured the others already, or had no need to.
        if asked and not call.first and not layout.has_new_links:
            return self._refresh(call, side, asked)
        is_due = asked or layout.has_new_links or (call.first and self._seen.is_outdated)
        if call.counts and (is_due or layout.finds_a_new_gradient(call, side)):
            return self._refresh(call, side, list(call.counts))
        return Found(layout.active)

    def deliver(self, call: Call, side: SidePasses, weights: Sequence[float] | None) -> None:
        if weights is None:
            call.backward(dict.fromkeys(call.counts, 1.0), Corrections({}, {}))
        else:
            layout = self._layout_of(call)
            weighted_pass(call, side, weights, layout.lengths, layout.heads)

    def finish(self, call: Call, found: Found) -> Found:
        assert self._layout is not None
        silent = self._layout.silent
        if silent.size and call.first and call.backend.is_synced:
            sizes = call.grad_sizes()
            self._seen = self._seen._replace(is_outdated=bool(sizes[silent].any()))
            if np.isfinite(sizes).all() and not call.broken_losses():
                return found
        return super().finish(call, found)

    def commit(self) -> None:
        if self._seen is not self._kept:
            self._kept = self._seen
            self._probe.commit(np.flatnonzero(self._seen.lengths > 0).tolist())

    def discard(self) -> None:
        self._seen = self._kept
        self._probe.discard()

    def state_dict(self) -> dict[str, Any]:
        lengths, tangled, is_outdated = self._kept
        if not lengths.size:
            return {}
        seen = {"lengths": lengths.tolist(), "tangled": tangled.tolist(), "outdated": is_outdated}
        return {"round": self._probe.state_dict(), **seen}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = state or {"lengths": [], "tangled": [], "outdated": False, "round": {}}
        lengths, tangled = np.array(state["lengths"], float), np.array(state["tangled"], bool)
        self._seen = self._kept = _Seen(lengths, tangled, state["outdated"])
        self._layout = None
        self._probe.load_state_dict(state["round"])

    def _layout_of(self, call: Call) -> Layout:
        lengths, tangled, is_outdated = self._seen
        if self._layout is not None and self._layout.fits(call, lengths):
            return self._layout
        if len(lengths) != len(call.names) or len(tangled) != call.inside:
            lengths = np.append(lengths, [np.nan] * (len(call.names) - len(lengths)))
            tangled = np.append(tangled, np.zeros(call.inside, bool))[: call.inside]
            self._seen = _Seen(lengths, tangled, is_outdated)
        self._layout = Layout(call, lengths, tangled)
        return self._layout

    def _refresh(self, call: Call, side: SidePasses, indices: list[int]) -> Found:
        """Make one side pass for each of these objectives. It reads."""
        sharing, parameters = call.sharing, call.backend.parameters
        owners, lengths = np.array(call.owners[: call.inside]), self._seen.lengths.copy()
        mask = sharing.shared(parameters, _likely_reach(call, owners, lengths))
        while True:
            broken = self._sketch(call, side, indices, mask)
            if broken or call.broken_losses():
                return Found.failure(call, broken)
            # Which parameters are shared is known only now. If that was a surprise, start again.
            sketched, mask, call.tap = mask, sharing.shared(parameters), None
            if (sketched == mask).all():
                break
        gram = self._probe.gram(call)
        if not np.isfinite(gram.diagonal()).all():
            return Found.failure(call, np.flatnonzero(~np.isfinite(gram.diagonal())).tolist())
        drop_vanished(gram, call)
        lengths[indices] = np.sqrt(gram.diagonal()[indices])
        self._seen = _Seen(lengths, self._seen.tangled | (owners == SEVERAL))
        return Found(self._layout_of(call).active, gram, indices, is_current=call.first)

    def _sketch(
        self, call: Call, side: SidePasses, indices: list[int], mask: np.ndarray
    ) -> list[int]:
        self._probe.begin(call, indices, mask)
        # A check of the graph has to cover all that the real pass will.
        positions = None if call.has_opaque or side.is_cautious else range(call.inside)
        for index in indices:
            gradients = side.own_gradient(index, positions)[: call.inside]
            self._probe.add(call, index, {k: g for k, g in enumerate(gradients) if g is not None})
            del gradients
        return self._probe.end(call)


def _likely_reach(call: Call, owners: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """An objective that was never measured is taken to reach all that it may be linked to."""
    reach = call.sharing.reach.copy()
    new = np.array([index for index in call.counts if np.isnan(lengths[index])], dtype=int)
    reach[new] |= (owners == new[:, None]) | (owners == SEVERAL)
    return reach
