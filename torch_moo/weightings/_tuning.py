"""The constants of the rule of `Balance`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """The ablation benchmark turns each part off. The reference page has the equations.

    Attributes:
        blend: The largest share of one measurement in a loss's running means.
        memory: Their memory per step, if measurements are frequent.
        absence: A loss that has been away for this many of its usual gaps is left out.
        fading: A gradient is divided by its norm times (high / value) to this power.
        forgetting: An old high counts as (then / now) to this power, on a log scale.
        boost: How strongly a loss that lags is favoured while the gradients cancel.
        boost_steps: The steps over which a boost builds up, or fades.
        most_boost: Its bound, as a factor either way.
        relative: A task's weight goes as 1 / high to this power, and as 1 / peak to the rest of 1.
        most_tilt: How far that may be from its weight by gradient norms, as a factor either way.
        growth: Under Adam, all weights grow as the losses' mean fall to this power.
        growth_task: The same for losses with heads of their own, which bear longer steps.
        most_growth: The bound on that factor.
        steady: A cosine is steady if its mean is this share of its root mean square.
        stalled: A loss is blocked if its logarithm has lately fallen by less than this, times the
            share of the descent that the opposed gradients undo.
        opposed_task: The least such share for a loss with a head of its own to block another.
        falling: A loss is falling if its logarithm has lately fallen by more than this.
        solved: A loss is solved once it is under this share of its peak.
        hold_steps: The steps over which a blocking loss's weight comes down, or goes up again.
        zero: A loss began at zero if its first value is under this share of its peak.
        least_fall: A signed loss has fallen only once it is down by about half this share.
    """

    blend: float = 0.5
    memory: float = 0.9
    absence: float = 32.0
    fading: float = 0.5
    forgetting: float = 2.0
    boost: float = 8.0
    boost_steps: float = 200.0
    most_boost: float = 10.0
    relative: float = 0.75
    most_tilt: float = 5.0
    growth: float = 0.5
    growth_task: float = 1.0
    most_growth: float = 1e4
    steady: float = 0.8
    falling: float = 0.2
    opposed_task: float = 0.7
    stalled: float = 0.15
    solved: float = 1e-3
    hold_steps: float = 30.0
    zero: float = 1e-4
    least_fall: float = 0.1
