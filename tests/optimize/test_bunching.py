"""Many cases solved a basis at a time cost what each costs alone."""

import numpy as np
import pytest
from hypothesis import given
from scipy.optimize import linprog

from pp_congestion.optimize.bunching import solve_bunched
from pp_congestion.optimize.lp import LinearSolver
from pp_congestion.optimize.problem import Problem
from tests.random_nets import quick, seeds


@pytest.mark.slow
@quick
@given(seeds)
def test_each_case_has_the_optimum_that_scipy_finds(seed):
    random, problem = np.random.default_rng(seed), Problem()
    cost, rows, balance = random.integers(-1, 4, 8) * 1.0, random.normal(size=(3, 8)).round(), random.choice([-1, 1], 8)
    variables = problem.add_variables(np.zeros(8), 1.0, cost)
    problem.add_rows(variables, balance[None], 0.0, 0.0)
    problem.add_rows(variables, rows, -np.inf, 0.0)
    upper = random.uniform(0, 5, (40, 8)) * (random.random((40, 8)) < 0.8)
    upper[:, cost.argmax()] = np.inf
    most = random.normal(0, 2, (40, 3))
    for x, own_upper, own_most in zip(
        solve_bunched(LinearSolver(), problem, upper, np.c_[np.zeros(40), most]), upper, most, strict=True
    ):
        expected = linprog(cost, rows, own_most, balance[None], [0.0], [(0, each) for each in own_upper])
        assert cost @ x == pytest.approx(expected.fun if expected.success else np.nan, abs=1e-6, nan_ok=True)
        assert not expected.success or ((rows @ x <= own_most + 1e-6).all() and (x <= own_upper + 1e-6).all())
