"""The wrapper that steps on one objective at a time."""

import copy
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

from torch import nn
from torch.optim import Optimizer

from torch_moo._errors import InputError, check_choice
from torch_moo.gradients import is_sharded
from torch_moo.optim._chain import as_one, members_of, parameters_of
from torch_moo.optim._projections import Projection
from torch_moo.optim._turns import Turns
from torch_moo.optim._wrapper import Wrapped, Wrapper
from torch_moo.weightings import Fixed, PerLoss

_LONGEST_ROUND = 1_000_000
_ORDERS = ("block", "interleave", "random")


class Alternating(Wrapper):
    """Take ``steps[i]`` steps on objective i in each round.

    With plain SGD this minimises the sum weighted by ``steps``. Given callables, only the objective
    whose turn it is gets evaluated. Other objectives' heads stay untouched, and the turn of an
    absent objective is skipped. From Liu and Vicente, "Convergence rates of the stochastic
    alternating algorithm for bi-objective optimization". See `MultiObjective` for the other
    arguments.

    Args:
        steps: Whole numbers, by position or by name. Zero leaves an objective out.
        order: ``"block"`` takes each objective's steps together, ``"interleave"`` spreads them
            evenly, and ``"random"`` shuffles each round.
        momentum: With ``"shared"``, all objectives feed one optimizer state. With ``"separate"``,
            each keeps its own, so that Adam evens out their scales.
        seed: For the random order, which does not draw on torch's generator.
        project: Applied at the end of each round, as in the paper.

    Example:
        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> opt = Alternating(torch.optim.SGD([x], lr=1), [2, 1])
        >>> for _ in range(opt.round_length):
        ...     opt.zero_grad()
        ...     _ = opt.backward([lambda: x[0], lambda: x[1]])
        ...     opt.step()
        >>> x.detach()
        tensor([-2., -1.])
    """

    _rebuilt = (*Wrapper._rebuilt, "_members", "_separate", "_states", "_turns")

    def __init__(
        self,
        optimizer: Wrapped,
        steps: Sequence[int] | Mapping[str, int],
        *,
        order: Literal["block", "interleave", "random"] = "block",
        momentum: Literal["shared", "separate"] = "shared",
        seed: int = 0,
        project: Projection | None = None,
        process_group: Any = "auto",
        model: nn.Module | None = None,
    ) -> None:
        wrapped = as_one(optimizer)
        counts = PerLoss("steps", steps, "Give whole numbers.", signed=True, takes_lists=True)
        whole = all(count >= 0 and count.is_integer() for count in counts.values())
        if not whole or not 0 < sum(counts.values()) <= _LONGEST_ROUND:
            raise InputError(
                f"steps must be whole numbers, none negative, that add up to between 1 and "
                f"{_LONGEST_ROUND:,}, but is {steps!r}. For weights of 0.75 and 0.25, pass [3, 1]."
            )
        check_choice("order", order, _ORDERS)
        check_choice("momentum", momentum, ("shared", "separate"))
        if not isinstance(seed, int):
            raise TypeError(f"seed must be an int, but is {seed!r}.")
        self._members = members_of(wrapped)
        self._separate = momentum == "separate"
        self._turns = Turns(counts, order, seed)
        super().__init__(
            wrapped,
            "alternating",
            Fixed(),
            shared="auto",
            project=project,
            process_group=process_group,
            model=model,
        )
        self._engine.turns, self._engine.weighs_heads = self._turns, True
        if self._separate:
            _check_separable(self._members)
        del self._options["shared"]
        self._options |= {
            "steps": counts.as_given(),
            "order": order,
            "momentum": momentum,
            "seed": seed,
        }
        # For each entry of `steps` but the first, the state of each wrapped optimizer. Copies,
        # because some optimizers fill their state in their constructor.
        spares = len(counts) - 1 if self._separate else 0
        self._states = [self._copy_of_state() for _ in range(spares)]

    @property
    def round_length(self) -> int:
        """The steps in one round. Pass it as a schedule's ``every``, to decay once per round."""
        return self._turns.length

    def _rebuild(self, wrapped: Optimizer, options: dict[str, Any]) -> None:
        Alternating.__init__(self, wrapped, **options)

    def _turn(self) -> int | None:
        return None if self._engine.pending is None else self._engine.pending.turn

    def _hands_on_closures(self) -> bool:
        """With separate states, the one to use is known only after the closure has run."""
        return not self._separate and super()._hands_on_closures()

    def _update(self) -> None:
        entry = 0 if (turn := self._turn()) is None else self._turns.entry(turn)
        self._with_state(entry - 1 if self._separate and entry else None, self.wrapped.step)

    def _ends_round(self) -> bool:
        turn, length = self._turn(), self.round_length
        return turn is not None and (turn + 1) // length > self._turns.position // length

    def _copy_of_state(self) -> list[Any]:
        return [
            defaultdict(dict, {key: copy.deepcopy(value) for key, value in member.state.items()})
            for member in self._members
        ]

    def _with_state(self, spare: int | None, function: Callable[..., Any], *arguments: Any) -> Any:
        """Calls ``function`` while the wrapped optimizers hold one of the spare states."""
        self._swap(spare)
        try:
            return function(*arguments)
        finally:
            self._swap(spare)

    def _swap(self, spare: int | None) -> None:
        if spare is not None:
            states = self._states[spare]
            for k, member in enumerate(self._members):
                member.state, states[k] = states[k], member.state

    def _own_state(self) -> dict[str, Any]:
        spares = range(len(self._states))
        saved = [self._with_state(spare, self.wrapped.state_dict)["state"] for spare in spares]
        turns = self._turns.position, self._turns.seed
        return super()._own_state() | {"separate": saved, "turns": turns}

    def _check_state(self, ours: dict[str, Any] | None) -> None:
        super()._check_state(ours)
        saved = None if ours is None else ours.get("separate")
        if saved is not None and len(saved) != len(self._states):
            raise InputError(
                "This state was saved with another momentum option or number of objectives. Build "
                "the same Alternating."
            )

    def _after_loading(self, ours: dict[str, Any] | None) -> None:
        ours = ours or {}
        self._turns.position, self._turns.seed = ours.get("turns", (0, self._turns.seed))
        # A pickle of format 1 holds the states themselves.
        self._states = ours.get("separate_objects") or [self._copy_of_state() for _ in self._states]
        for spare, state in enumerate(ours.get("separate") or ()):
            whole = {**self.wrapped.state_dict(), "state": state}
            self._with_state(spare, self.wrapped.load_state_dict, whole)


def _check_separable(members: list[Optimizer]) -> None:
    if any(is_sharded(parameter) for member in members for parameter in parameters_of(member)):
        raise InputError(
            "momentum='separate' does not work under FSDP, because the extra states cannot be "
            "saved with the shards. Use momentum='shared'."
        )
    for member in members:
        if any(isinstance(value, Optimizer) for value in vars(member).values()):
            raise InputError(
                f"momentum='separate' cannot swap the state of {type(member).__name__}, "
                "which holds another optimizer inside. Use momentum='shared'."
            )
