"""The solvers and the lazy-limit loop, against optimality conditions and problems written out in full."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from pytest import approx
from scipy.optimize import linprog

from pp_congestion.optimize import qp
from pp_congestion.optimize.engine import Engine, Infeasible, Unbounded
from pp_congestion.optimize.interior import solve_dense
from pp_congestion.optimize.limits import Limits, Sides
from pp_congestion.optimize.problem import Problem
from tests.random_nets import quick, seeds


class Rows(Limits):
    """``coefficients @ x <= bound``."""

    def __init__(self, coefficients, bound):
        super().__init__(np.arange(coefficients.shape[1]), len(bound))
        self.coefficients, self.bound = coefficients, bound

    def violated(self, x, allowed_mw):
        excess = self.coefficients @ x[self.variables] - self.bound - allowed_mw[0]
        over = np.flatnonzero(excess > 1e-7)
        return self.unwatched(Sides(over, np.full(len(over), -1), np.ones(len(over), int)), excess[over])

    def watch(self, sides):
        self.watched = Sides.join([self.watched, sides])
        return self.coefficients[sides.branch]

    def excess_mw(self, x=None):
        own = np.zeros(len(self.variables)) if x is None else x[self.variables]
        return (self.coefficients @ own - self.bound)[self.watched.branch]


def random_problem(seed, *, curved, size=90, n_limits=400):
    """A balanced problem for which x = 0 is feasible. Half of the costs are linear, and some limits repeat."""
    random, problem = np.random.default_rng(seed), Problem()
    quadratic = curved * random.uniform(0, 0.1, size) * (np.arange(size) % 2)
    x = problem.add_variables(*random.uniform(1, 99, (2, size)) * [[-1], [1]], random.uniform(9, 60, size))
    problem.quadratic[:] = quadratic
    problem.add_rows(x, np.ones((1, size)), 0, 0)
    coefficients, bound = random.normal(0, 0.3, (n_limits, size)), random.uniform(5, 60, n_limits)
    coefficients[-40:], bound[-40:] = coefficients[:40], bound[:40]
    return problem, Rows(coefficients, bound)


def assert_optimal(problem, limits, x, balance, prices):
    """A feasible point whose cost equals the dual bound of the multipliers is optimal."""
    size = limits.coefficients.shape[1]
    cost, quadratic, lower, upper = (getattr(problem, name)[:size] for name in ("cost", "quadratic", "lower", "upper"))
    assert abs(x.sum()) < 1e-6 and (limits.coefficients @ x <= limits.bound + 1e-6).all()
    assert (x >= lower - 1e-7).all() and (x <= upper + 1e-7).all() and prices.min() > -1e-9
    slope = cost - balance + prices @ limits.coefficients
    best = np.clip(-slope / (2 * quadratic + 1e-30), lower, upper)
    assert problem.objective(x) == approx((slope + quadratic * best) @ best - prices @ limits.bound, abs=1e-3)


@quick
@given(seeds)
def test_lazy_limits_reach_the_optimum(seed):
    problem, limits = random_problem(seed, curved=seed % 3 > 0)
    solution = Engine(problem, [limits]).solve()
    prices = np.bincount(solution.binding[0].branch, solution.binding[0].shadow_price, len(limits.bound))
    assert_optimal(problem, limits, solution.x, solution.duals[0], prices)
    assert 100 < len(limits.watched) < len(limits.bound)


@quick
@given(seeds)
def test_the_dense_solver_reaches_the_optimum_by_itself(seed):
    problem, limits = random_problem(seed, curved=True, n_limits=80)
    problem.add_rows(limits.variables, limits.coefficients, -np.inf, limits.bound)
    x, duals, _ = solve_dense(problem)
    assert_optimal(problem, limits, x, duals[0], -duals[1:])


def test_piqp_takes_over_when_the_dense_solver_gives_up(monkeypatch):
    problem, limits = random_problem(1, curved=True, n_limits=80)
    problem.add_rows(limits.variables, limits.coefficients, -np.inf, limits.bound)
    monkeypatch.setattr(qp, "solve_dense", lambda problem: None)
    x, duals, _ = qp.solve_quadratic(problem)
    assert_optimal(problem, limits, x, duals[0], -duals[1:])


def test_the_simplex_method_takes_over_when_both_give_up(monkeypatch):
    problem, limits = random_problem(1, curved=True, size=40, n_limits=30)
    problem.add_rows(limits.variables, limits.coefficients, -np.inf, limits.bound)
    monkeypatch.setattr(qp, "_solve_piqp", lambda problem: None)
    x, duals, _ = qp.solve_quadratic(problem)
    assert_optimal(problem, limits, x, duals[0], -duals[1:])


@pytest.mark.parametrize("curved", [False, True])
def test_infeasible_limits_give_the_least_overload_and_soft_ones_reach_it(curved):
    problem, limits = random_problem(2, curved=curved, size=50, n_limits=200)
    limits.bound -= 45
    count = len(limits.bound)
    least = linprog(
        np.r_[np.zeros(50), np.ones(count)],
        np.hstack([limits.coefficients, -np.eye(count)]),
        limits.bound,
        [np.r_[np.ones(50), np.zeros(count)]],
        [0],
        [*zip(problem.lower, problem.upper, strict=True)] + [(0, None)] * count,
    ).fun
    soft = Engine(problem.copy(), [Rows(limits.coefficients, limits.bound)], overload_price=1e6).solve()
    with pytest.raises(Infeasible) as failure:
        Engine(problem, [limits]).solve()
    assert np.maximum(limits.coefficients @ failure.value.x - limits.bound, 0).sum() == approx(least)
    assert soft.overload_mw == approx(least, rel=1e-5)


@pytest.mark.parametrize("curved", [False, True])
def test_a_second_solve_follows_changed_costs_and_limits(curved):
    problem, limits = random_problem(3, curved=curved)
    fresh, engine = problem.copy(), Engine(problem, [limits])
    engine.solve()
    problem.cost[:30] += 20
    fresh.cost[:30] += 20
    limits.bound = limits.bound * 0.8
    assert engine.solve().cost == approx(Engine(fresh, [Rows(limits.coefficients, limits.bound)]).solve().cost)


@quick
@given(seeds)
def test_whole_numbers_with_quadratic_costs_match_enumeration(seed):
    random, problem = np.random.default_rng(seed), Problem()
    x = problem.add_variables(np.zeros(4), [3, 3, 3, 99], random.uniform(-9, 9, 4), quadratic=random.uniform(1, 3, 4))
    problem.integer[:3] = True
    problem.add_rows(x, np.ones((1, 4)), 5.5, 5.5)
    points = [np.array([*p, 5.5 - sum(p)]) for p in itertools.product(range(4), repeat=3) if sum(p) <= 5]
    assert_allclose(Engine(problem, []).solve().x, min(points, key=problem.objective), atol=1e-6)


@pytest.mark.parametrize("quadratic", [0.0, 1.0])
def test_a_cost_without_a_lower_bound_is_refused(quadratic):
    problem = Problem()
    x = problem.add_variables([-np.inf, 0, 0], [np.inf, np.inf, 5], [30, 10, 1], quadratic=[0, 0, quadratic])
    problem.add_rows(x, np.ones((1, 3)), 0, 0)
    with pytest.raises(Unbounded):
        Engine(problem, []).solve()
