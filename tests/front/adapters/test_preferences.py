"""The preferences that training draws."""

import numpy as np
import pytest

from torch_moo.front.methods.adapters._preferences import drawn_preference


@pytest.mark.parametrize("m", [2, 3, 5, 10])
def test_the_draws_favour_no_objective_and_about_a_fifth_are_one_alone(m):
    draws = np.array([drawn_preference(m, 0, step) for step in range(500 * m)])
    assert draws.min() == 0
    np.testing.assert_allclose(draws.sum(1), 1)
    np.testing.assert_allclose(draws.mean(0), 1 / m)
    assert 0.12 < (draws.max(1) == 1).mean() < 0.3
