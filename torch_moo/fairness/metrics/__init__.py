"""The fairness criteria, their penalties, and the figures of predictions. Needs no extra."""

# ruff: noqa: F401
from torch_moo.fairness.metrics._arguments import (
    LARGEST_NUMBER,
    MAX_CLASSES,
    as_array,
    check_order,
    named_columns,
    read_groups,
    read_numbers,
    read_weights,
)
from torch_moo.fairness.metrics._class_scores import ClassScores
from torch_moo.fairness.metrics._criteria import (
    COMPARED_AMOUNTS,
    COMPARED_RATES,
    IN_UNITS,
    cells_of,
    conditions_of,
)
from torch_moo.fairness.metrics._distributions import coarsened, quantiles
from torch_moo.fairness.metrics._gap import gap, regression_gap, selection_ratio
from torch_moo.fairness.metrics._groups import Attribute, combinations, crossed
from torch_moo.fairness.metrics._intervals import group_interval, intervals
from torch_moo.fairness.metrics._means import FEWEST_PEOPLE, Means
from torch_moo.fairness.metrics._number_scores import NumberScores
from torch_moo.fairness.metrics._penalties import (
    demographic_parity,
    distribution_parity,
    equal_error,
    equal_opportunity,
    equalized_odds,
    false_positive_parity,
    group_loss,
    mean_parity,
)
from torch_moo.fairness.metrics._rates import best_threshold, metrics_for
from torch_moo.fairness.metrics._scores import TAIL, Change, Figure, Rows, Scores
from torch_moo.fairness.metrics._smooth import (
    TEMPERATURE,
    disparity,
    membership,
    soft_choices,
    soft_decisions,
    soft_levels,
    totals_below,
)
from torch_moo.fairness.metrics._tally import blocks_of_people
