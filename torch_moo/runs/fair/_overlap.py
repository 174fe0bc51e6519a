"""Find test rows that are copies of the rows that were trained on."""

import numpy as np
import pandas as pd

from torch_moo.fairness.data import Sample


def fingerprints(frame: pd.DataFrame, rows: Sample) -> np.ndarray:
    """A number for each row, which is the same for equal features, target and groups."""
    parts = frame, pd.DataFrame(np.column_stack([rows.targets, rows.groups]))
    features, labels = (pd.util.hash_pandas_object(p, index=False).to_numpy() for p in parts)
    return features ^ labels


def copied_share(old: np.ndarray, new: np.ndarray) -> float:
    """The share of the ``new`` rows that is copied from the ``old``, beyond those alike by chance.

    With few columns, different people have equal rows. How often is seen within the old ones.
    """
    if np.array_equal(np.sort(old), np.sort(new)):
        return 1.0
    by_chance = 1 - (np.unique(old, return_counts=True)[1] == 1).sum() / len(old)
    excess = np.isin(new, old).mean() - by_chance
    noise = np.sqrt(by_chance * (1 - by_chance) * (1 / len(new) + 2 / len(old)))
    return float(excess / (1 - by_chance)) if excess > 4 * noise else 0.0
