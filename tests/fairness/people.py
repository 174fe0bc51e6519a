"""A generated table for the estimator's tests."""

import numpy as np
import pandas as pd

QUICK = {"population": 8, "iterations": 30, "lr": 0.3}
# For tests that do not look at quality.
BARELY = {"population": 4, "iterations": 4, "confidence": None}


def people(seed, rows=2000, groups=2):
    """One feature depends on the group, and the other does not."""
    rng = np.random.default_rng(seed)
    group = rng.integers(groups, size=rows)
    X = pd.DataFrame(
        {
            "pay": 1e4 * (rng.normal(size=rows) + 2 * group / (groups - 1)),
            "skill": rng.normal(size=rows),
            "town": rng.choice(["x", "y", "z"], rows),
            "sex": np.array(list("fmno"))[group],
        }
    )
    y = np.where(X.pay / 1e4 + X.skill + rng.normal(size=rows) / 2 > 1, "yes", "no")
    return X, y
