"""From columns to training, validation and test samples: one pipeline for every caller."""

# ruff: noqa: F401
from torch_moo.fairness.data._classes import Outcome, positive_class
from torch_moo.fairness.data._encoding import (
    WIDEST_DENSE,
    Categories,
    Coding,
    Column,
    OneHot,
    Scaled,
    encode,
    fit_coding,
)
from torch_moo.fairness.data._frames import (
    Features,
    as_categories,
    as_table,
    has_names,
    holds_numbers,
    identifiers,
)
from torch_moo.fairness.data._identifiers import (
    find_person,
    is_named_identifier,
    is_named_like_a_code,
    is_personal_name,
    numbers_identify,
    texts_identify,
)
from torch_moo.fairness.data._labels import MAX_GROUPS, Labelled
from torch_moo.fairness.data._notice import FLAGS, IN_PYTHON, Notice, Wording, amount_text, warn
from torch_moo.fairness.data._novelty import Novelty
from torch_moo.fairness.data._pipeline import Pipeline
from torch_moo.fairness.data._sample import Sample, assign_folds
