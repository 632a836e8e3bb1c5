"""The redispatch in the DC model, where one problem is exact: preventive moves, and curative ones if asked for."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pp_congestion.arrays import Floats, texts
from pp_congestion.errors import CongestionError, InfeasibleError
from pp_congestion.optimize.actions import add_balance
from pp_congestion.optimize.engine import Engine, Infeasible, Solution
from pp_congestion.optimize.limits import FlowLimits, Limits
from pp_congestion.optimize.whole import OutOfTime
from pp_congestion.redispatch.curative.limits import CurativeLimits
from pp_congestion.redispatch.curative.offers import CurativeOffers
from pp_congestion.redispatch.curative.playbook import permanent_table
from pp_congestion.redispatch.curative.probability import probabilities
from pp_congestion.redispatch.formulation import Formulation
from pp_congestion.redispatch.options import Options
from pp_congestion.sensitivity.screen import tolerance_mw
from pp_congestion.study.context import Study
from pp_congestion.study.overloads import SOFT_LIMITS_ADVICE
from pp_congestion.study.summary import describe_overloads

CURATIVE_ADVICE = "Widen curative_mw or curative_steps where they have an effect, or reinforce the grid."


class _RangeEngine(Engine):
    """Solves again until no curative move ends outside its unit's range."""

    def try_solve(self) -> Solution | None:
        curative = self.limits[-1]
        while (solution := super().try_solve()) is not None:
            if not (isinstance(curative, CurativeLimits) and curative.ranges.keep(solution.x, curative.blocks)):
                break
        return solution


class Exact:
    """The engine for a formulation on the study's grid. ``overload_price`` replaces that of the options."""

    def __init__(self, study: Study, form: Formulation, options: Options, overload_price: float | None) -> None:
        self.study, self.form, self.problem = study, form, form.problem.copy()
        self.balance = add_balance(self.problem, study.model, form.effect)
        self.flows, self.curative = FlowLimits(study.screen, form.effect), None
        limits: list[Limits] = [self.flows]
        if options.curative:
            offers, chance = CurativeOffers(study, form), probabilities(study, options)
            self.curative = CurativeLimits(offers, self.flows, self.problem, chance, soft=overload_price is not None)
            limits.append(self.curative)
        self.engine = _RangeEngine(self.problem, limits, overload_price=overload_price, progress=study.progress)

    def solve(self) -> Solution:
        """The optimum, or the error that says why there is none."""
        try:
            return self.engine.solve()
        except Infeasible as failure:
            raise self._diagnose(failure) from None

    def refined(self, solution: Solution) -> Floats:
        """The solution's preventive moves, and with them the best curative moves of each outage by itself."""
        problem, engine, x = self.problem, self.engine, solution.x
        assert self.curative is not None
        fixed = np.r_[: self.curative.offers.known]
        problem.lower[fixed] = problem.upper[fixed] = x[fixed]
        problem.ties, problem.quadratic[:], price = None, 0.0, engine.overload_price
        assert not isinstance(price, Mapping)
        self.curative.part(price, solution.overloads[self.curative.kind][1])
        self.flows.limit_mw = self.flows.limit_nminus1_mw = np.full(self.flows.size, np.inf)  # they are settled
        engine.harden()
        try:
            better = engine.try_solve()
        except OutOfTime:
            better = None
        return np.pad(x, (0, problem.n_variables - len(x))) if better is None else better.x

    def _diagnose(self, failure: Infeasible) -> CongestionError:
        error = self.study.diagnose(failure, self.problem, self.flows, what="redispatch")
        if self.curative is None or failure.x is None:
            return error
        limits = self.curative
        left = limits.above(failure.x, self.flows.state(failure.x), tolerance_mw(limits.limit_mw), every=True).worst()
        if not len(left):
            return error
        table = permanent_table(self.study.screen, left, cause=texts("curative", len(left))).assign(curative=True)
        text = f"After the curative moves, permanent limits stay broken: {describe_overloads(table)}. {CURATIVE_ADVICE}"
        if not isinstance(error, InfeasibleError):
            text = f"No redispatch removes every overload. {text} {SOFT_LIMITS_ADVICE}"
            return InfeasibleError(text, table, {"curative": CURATIVE_ADVICE})
        table = pd.concat([error.overloads.assign(curative=False), table], ignore_index=True)
        return InfeasibleError(f"{error} {text}", table, error.causes | {"curative": CURATIVE_ADVICE})
