"""Solve a redispatch in one exact step, or repeat linearise, solve, power flow until the flow agrees."""

from dataclasses import dataclass, replace

import numpy as np

from pp_congestion.arrays import Floats
from pp_congestion.errors import ConvergenceError, InfeasibleError
from pp_congestion.optimize.actions import add_balance
from pp_congestion.optimize.engine import Binding, Engine, Infeasible, Solution
from pp_congestion.optimize.limits import FLOWS, FlowLimits, Limits
from pp_congestion.optimize.problem import Problem
from pp_congestion.progress import progress_bar
from pp_congestion.redispatch.formulation import Formulation
from pp_congestion.redispatch.linearise import Lineariser
from pp_congestion.redispatch.options import Options
from pp_congestion.redispatch.step_control import StepControl
from pp_congestion.sensitivity.screen import tolerance_mw
from pp_congestion.study.check import Check
from pp_congestion.study.context import Study
from pp_congestion.study.diagnosis import explain
from pp_congestion.study.overloads import infeasible_error

PENALTY = 1e4
"""While flows are approximate, hard limits are soft ones at this multiple of the highest bid."""
COST_TOLERANCE = 1e-4
STUCK_ITERATIONS = 4
"""A case is infeasible once this many points in a row are stuck."""
STUCK_SHARE = 0.8
"""A point is stuck if the linear problem around it cannot take its overload below this share."""
NEAR_LIMIT = 0.95
"""An outage joins the AC problem once it loads a branch to this share of its limit."""


@dataclass(frozen=True)
class Outcome:
    """A dispatch with pandapower's verdict, and the limits that bind, the dearest first."""

    x: Floats
    check: Check
    binding: Binding
    iterations: int
    sensitivity: str | None = None
    """The factors used, if they are not the ones asked for."""


def no_action(formulation: Formulation, before: Check) -> Outcome:
    """The schedule as it is."""
    none = np.arange(0)
    return Outcome(np.zeros(formulation.problem.n_variables), before, Binding(none, none, none, np.zeros(0)), 0)


def solve(study: Study, formulation: Formulation, options: Options, before: Check) -> Outcome:
    """The cheapest dispatch. Where approximate factors lead nowhere, the exact ones take over."""
    if options.sensitivity == "ptdf" and options.flow == "dc" and formulation.taps.linear:
        return _solve_exact(study, formulation, options)
    if options.sensitivity == options.exact_sensitivity or not options.correct:
        return _Correction(study, formulation, options, before).run()
    try:
        return _Correction(study, formulation, options, before).run()
    except (ConvergenceError, InfeasibleError):
        outcome = solve(study, formulation, replace(options, sensitivity=None), before)
    hint = " (zbus_shunts=False brings them closer)" if options.sensitivity == "zbus" and options.zbus_shunts else ""
    study.note(
        f"The {options.sensitivity} factors are too far from the real flows of this grid{hint}, so this result"
        f" uses sensitivity={options.exact_sensitivity!r}.",
        warning=True,
    )
    return replace(outcome, sensitivity=options.exact_sensitivity)


def soft_price(formulation: Formulation, options: Options) -> float:
    """The user's ``overload_price``, or one so high that limits hold wherever they can."""
    if options.overload_price is not None:
        return options.overload_price
    return PENALTY * max(float(np.abs(formulation.problem.cost).max(initial=0)), 1.0)


def _solve_exact(study: Study, formulation: Formulation, options: Options) -> Outcome:
    problem = formulation.problem.copy()
    add_balance(problem, study.model, formulation.effect)
    limits = FlowLimits(study.screen, formulation.effect)
    solution = study.solve(problem, limits, what="redispatch", overload_price=options.overload_price)
    check, binding = study.check(formulation.set_points(solution.x)), _binding(solution)
    check.confirm(limits.state(solution.x)[0], binding)
    return Outcome(solution.x, check, binding, 1)


def _binding(solution: Solution) -> Binding:
    binding = Binding.join(solution.binding)
    return binding[np.argsort(-binding.shadow_price, kind="stable")]


class _Correction:
    """Successive linear programming on pandapower's flows.

    It ends at a point that pandapower finds within the limits, where the linear problem built around that
    point has the same binding branches and no cheaper solution.
    """

    def __init__(self, study: Study, formulation: Formulation, options: Options, before: Check) -> None:
        self.study, self.form, self.options = study, formulation, options
        self.lineariser = Lineariser(study, formulation, options)
        self.x, self.check = np.zeros(formulation.problem.n_variables), before
        self.hard = options.overload_price is None
        self.price = soft_price(formulation, options)
        is_slack = study.grid.units.slack[formulation.steps.owner]
        self.paid_slacks = np.unique(formulation.steps.owner[is_slack])
        remedies = (formulation.taps.variables, formulation.dclines.variables)
        self.control = StepControl(np.concatenate([formulation.accepted[~is_slack], *remedies]))
        self.examined = self.active = np.arange(0)  # outages that have had an AC flow, and those near a limit
        if len(before.after) == len(study.screen.screened) or not options.correct:
            self._examine(everything=True)

    def run(self) -> Outcome:
        if not self.options.correct:
            return self._single_step()
        best, fallback, step = (self.x, self.check), None, np.zeros(len(self.x))
        last_error, stuck = np.inf, 0
        with progress_bar("Correcting", None, "flows", self.study.progress) as bar:
            for iteration in range(self.options.max_iterations + 1):
                solution, limits, attainable = self._solve()
                error, cheaper = self._error(solution, limits)
                if error <= 1 and (iteration or not self.hard):
                    if self._examine(everything=True):
                        continue
                    fallback = Outcome(self.x, self.check, _binding(solution), iteration)
                    if not cheaper:
                        break
                best = min((self.x, self.check), best, key=lambda point: point[1].overloads().overload_mw.sum())
                stuck = 0 if attainable or self._improves(solution) else stuck + 1
                if stuck == STUCK_ITERATIONS or iteration == self.options.max_iterations:
                    break
                if error > max(1, last_error / 2) and self.options.sensitivity == self.options.exact_sensitivity:
                    self.control.shrink(step)
                last_error, step = error if iteration else np.inf, solution.x - self.x
                try:
                    self._move(solution.x)
                    self.lineariser.learn(step)
                    if self.options.flow == "ac" or not self.form.taps.linear:
                        self.control.record(step)
                except ConvergenceError:
                    self.control.shrink(step)
                bar.update()
        return self._finish(fallback, best, attainable)

    def _finish(self, outcome: Outcome | None, best: tuple[Floats, Check], attainable: bool) -> Outcome:
        if outcome is not None and not (self.hard and len(outcome.check.overloads())):
            if self.options.flow == "dc":
                outcome.check.confirm(outcome.check.intact.p_mw, outcome.binding)
            return outcome
        if self.hard and (not attainable or outcome is not None):
            self._refuse_overloads(*((outcome.x, outcome.check) if outcome else best))
        raise ConvergenceError(
            f"the redispatch and pandapower's flow did not agree within {self.options.max_iterations} iterations."
            " Raise max_iterations or tolerance_percent, or try flow='dc'."
        )

    def _single_step(self) -> Outcome:
        """One linear solution, with whatever overload it leaves."""
        solution, limits, attainable = self._solve()
        binding, outages = _binding(solution), self.examined
        check = self.study.check(self.form.set_points(solution.x), self.options.flow)
        if isinstance(limits[0], FlowLimits):
            check.confirm(limits[0].state(solution.x)[0], binding)
        else:
            check.replay(outages)
            check.confirmed = False
        if not attainable:
            self._refuse_overloads(solution.x, check)
        return Outcome(solution.x, check, binding, 1)

    def _refuse_overloads(self, x: Floats, check: Check) -> None:
        if len(left := check.overloads()):
            leeway = self.form.leeway(x, check.injection_mw)
            found = explain(self.study.net, check.screen, left, leeway, reactive=check.reactive(left))
            raise infeasible_error("redispatch", check.table(left, cause=found.cause), found)

    def _move(self, x: Floats) -> None:
        self.check, self.x = self.study.check(self.form.set_points(x), self.options.flow), x
        self._examine(everything=False)

    def _examine(self, *, everything: bool) -> bool:
        """Run the AC outages that matter at this point. Returns whether another one has joined the problem."""
        if self.options.flow == "dc" or not len(self.study.screen.screened):
            return False
        check, most = self.check, self.options.max_ac_outages
        critical = check.critical_outages(most) if len(self.examined) < most else np.arange(0)
        new = critical[~np.isin(critical, self.examined)][: most - len(self.examined)]
        self.examined = np.union1d(self.examined, new)
        check.replay(self.examined if everything else np.union1d(self.active, new))
        # The DC limits leave examined outages out, so one that has turned critical needs its AC flow again.
        while len(due := np.setdiff1d(self.examined, [*check.after, *check.failed])):
            if not len(due := np.intersect1d(due, check.overloads().outage)):
                break
            check.replay(due)
        near = [
            outage
            for outage, flow in check.after.items()
            if outage in self.examined and (np.abs(flow.load_mw) > NEAR_LIMIT * flow.limit_mw(True)).any()
        ]
        known, self.active = len(self.active), np.union1d(self.active, np.array(near, int))
        return len(self.active) > known

    def _solve(self) -> tuple[Solution, list[Limits], bool]:
        """The linear optimum within the move limits, and whether the limits can be met around this point."""
        ac_outages = np.setdiff1d(self.active, self.check.failed).astype(int)
        in_ac = np.setdiff1d(self.examined, self.check.failed)
        problem, limits = self.lineariser.build(
            self.check, self.x, ac_outages, np.setdiff1d(self.study.screen.screened, in_ac)
        )
        free: Problem = problem.copy()
        engine = Engine(problem, limits, overload_price=self.price)

        def optimum() -> Solution | None:
            try:
                return engine.solve()
            except Infeasible:
                return None

        def meets_limits(solution: Solution | None) -> bool:
            return solution is not None and (not self.hard or self._left_mw(solution).sum() < 1e-7)

        self.control.restrict(problem, free, self.x)
        solution = optimum()
        attainable = meets_limits(solution)
        if not attainable and self.control.active:  # are the move limits to blame?
            StepControl(self.control.variables).restrict(problem, free, self.x)
            unlimited = optimum()
            attainable = meets_limits(unlimited)
            while unlimited is not None and (solution is None or attainable != meets_limits(solution)):
                self.control.widen()
                self.control.restrict(problem, free, self.x)
                solution = optimum()
        if solution is None:
            left = self.check.table(self.check.overloads())
            raise InfeasibleError("No redispatch covers the change in losses: add bids in both directions.", left)
        return solution, limits, attainable

    def _left_mw(self, solution: Solution) -> Floats:
        """The overloads that the linear solution expects. One that only uses up the margin is none."""
        return np.maximum(solution.overloads[FLOWS] - self.lineariser.margin_mw, 0.0)

    def _improves(self, solution: Solution) -> bool:
        """Whether the linear solution expects much less overload than pandapower finds at this point."""
        return bool(self._left_mw(solution).sum() < STUCK_SHARE * self.check.overloads().overload_mw.sum())

    def _error(self, solution: Solution, limits: list[Limits]) -> tuple[float, bool]:
        """How far this point is from the linear optimum around it, in tolerances, and whether that one is cheaper."""
        branches, allowed = self.study.grid.branches, solution.overloads[FLOWS]
        band_mw = self.lineariser.margin_mw + tolerance_mw(branches.rating_mw)

        over = self.check.overloads()
        left, where = self._left_mw(solution), ((over.outage >= 0).astype(int), over.branch)
        accepted = np.where(left > 0, allowed, 0.0)
        # An overload that stays at the user's price has no target to meet: only the total cost counts.
        priced = np.zeros(left.shape, bool)
        priced[where] = (left[where] > 0) & (not self.hard) & (self.options.flow == "ac")
        beyond = np.where(priced[where], 0.0, over.overload_mw - accepted[where])
        errors = [np.where(beyond > tolerance_mw(over.limit_mw), 1 + beyond / band_mw[over.branch], 0.0)]
        worth = 0.0
        for own, binding in zip(limits, solution.binding, strict=True):
            excess = own.excess_mw(self.x)[np.isin(own.watched.keys, binding.keys)]
            row = (binding.outage >= 0).astype(int), binding.branch
            errors.append(((allowed[row] - excess) / band_mw[binding.branch])[~priced[row]])
            worth += float(binding.shadow_price @ np.where(priced[row], 0.0, band_mw[binding.branch]))

        slack_tolerance_mw = min(1e-4 * np.abs(self.form.move_mw(self.x)).sum(), 0.01) + 1e-6
        errors.append(np.abs(self.lineariser.slack_error_mw(self.check, self.x)[self.paid_slacks]) / slack_tolerance_mw)
        cost = self.form.problem.objective(self.x)
        penalty = self.price * float(over.overload_mw[priced[where]].sum())
        gain = cost + penalty - solution.cost - self.price * float(left[priced].sum())
        return float(np.concatenate(errors).max(initial=0)), gain > worth + COST_TOLERANCE * (abs(cost) + penalty)
