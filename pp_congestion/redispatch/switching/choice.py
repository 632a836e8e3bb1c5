"""Choose the switching: search in DC, and keep the best choice that the real redispatch confirms."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_congestion.arrays import Floats
from pp_congestion.errors import CongestionError, ConvergenceError, InfeasibleError
from pp_congestion.grid.model import Elements
from pp_congestion.grid.switching import Switchings, read_candidates, switched
from pp_congestion.redispatch.dispatch import Solved, needs_action, solve_study, taps_are_linear
from pp_congestion.redispatch.options import Options
from pp_congestion.redispatch.switching.graph import Actions
from pp_congestion.redispatch.switching.search import Search
from pp_congestion.redispatch.switching.topology import NO_OVERLOAD_MW
from pp_congestion.study.check import Check
from pp_congestion.study.context import Study
from pp_congestion.study.summary import counted

CONFIRMED_CHOICES = 4
"""Where the search only approximates the redispatch, as in AC, so many of its best choices are solved in full."""


@dataclass(frozen=True)
class Choice:
    """The actions, each with its price, and the tables that say what they save."""

    actions: Switchings
    price: Floats
    saving: Floats
    """For each, what leaving out just that one would cost more."""
    by_count: pd.DataFrame
    proved: bool
    total_saving: float

    @classmethod
    def none(cls) -> "Choice":
        """Nothing is to be relieved."""
        return cls(Switchings.from_table(None), np.zeros(0), np.zeros(0), _by_count(None), True, 0.0)

    def table(self) -> pd.DataFrame:
        """``res_redispatch_switching``."""
        return pd.DataFrame(
            self.actions.labels() | {"closed": self.actions.closed, "cost": self.price, "saving": self.saving}
        )


def solve_with_switching(study: Study, options: Options, before: Check) -> tuple[Solved, Choice]:
    """The redispatch on the switched net, whose notes go to ``study``."""
    if not needs_action(study, options, before):
        read_candidates(study.net, options.switching)
        return solve_study(study, options, before), Choice.none()
    search, is_exact = _search(study, options, before)
    ranked = search.ranked(options.max_switchings)
    tried = ranked[:1] if is_exact else _worth_confirming(search, ranked)
    found: dict[Actions, tuple[float, Solved]] = {}
    errors: dict[Actions, CongestionError] = {}
    for actions in tried:
        own = study.apart(switched(study.net, search.candidates.states(actions)) if actions else None)
        try:
            solved = solve_study(own, options, own.check() if actions else before, always=search.floor < 0)
            if (
                actions
                and not is_exact
                and (not solved.outcome.check.confirmed or len(solved.outcome.check.failed) > len(before.failed))
            ):
                continue
            found[actions] = solved.objective(options) + search.candidates.price[list(actions)].sum(), solved
        except (InfeasibleError, ConvergenceError) as error:
            errors[actions] = error
    if not found:
        raise _failure(search, options, errors, is_exact)
    best = min(found, key=lambda actions: found[actions][0] + 1e-4 * abs(found[actions][0]) * len(actions))
    solved, proved = found[best][1], is_exact and search.proved[-1]
    solved.study.rejoin(study)
    if not is_exact and best != ranked[0]:
        why = f"fails: {errors[ranked[0]]}".partition(". ")[0] if ranked[0] in errors else "is no better"
        first = _words(search, ranked[0])
        study.note(f"The best switching in the DC model ({first}) was not kept, as the full redispatch {why}.")
    if not proved:
        study.note(_unproved(options, is_exact))
    solved_saving = found[()][0] - found[best][0] if () in found else math.inf
    saving = _saving(search, (), best) if is_exact else solved_saving
    savings = np.array([_saving(search, tuple(k for k in best if k != left_out), best) for left_out in best])
    choice = Choice(
        search.candidates.states(best), search.candidates.price[list(best)], savings, _by_count(search), proved, saving
    )
    return solved, choice


def _search(study: Study, options: Options, before: Check) -> tuple[Search, bool]:
    """The finished search, and whether its model is that of the redispatch."""
    in_dc = replace(options, flow="dc", sensitivity=None, voltage_limits=False, voltage_price=None, run_control=False)
    dc_study, derating = study, None
    if options.is_ac:  # a branch that is well loaded keeps the ratio of its AC loading to its DC flow
        dc_study, flow = Study(study.net, outages=study.outages.rules, progress=study.progress), before.intact
        size_mw = np.abs(flow.load_mw)
        counts = np.isfinite(flow.rating_mw) & (size_mw > flow.limit_mw() / 2)
        ratio = (
            (np.abs(study.model.flow_mw) / study.grid.branches.rating_mw)[counts]
            * flow.rating_mw[counts]
            / size_mw[counts]
        )
        derating = Elements(**study.grid.branches.labels(counts)), ratio.clip(0.5, 1.1)
    with_taps = not options.is_ac and taps_are_linear(dc_study)
    search = Search(dc_study, in_dc, derating, with_taps=with_taps)
    search.run()
    return search, with_taps and options.sensitivity == "ptdf"


def _worth_confirming(search: Search, ranked: list[Actions]) -> list[Actions]:
    better = [actions for actions in ranked[: ranked.index(())] if actions][:CONFIRMED_CHOICES]
    leaders = [search.ranked(count)[0] for count in range(1, len(search.proved))]
    return list(dict.fromkeys([(), *better, *leaders]))


def _holds(search: Search, actions: Actions) -> bool:
    trial = search.trial(actions)
    return trial is not None and (search.is_soft or trial.overload_mw <= NO_OVERLOAD_MW)


def _total(search: Search, actions: Actions) -> float:
    """What is paid, with the switching and the price of soft limits; inf if the set is not allowed or does not hold."""
    if not (_holds(search, actions) and (trial := search.trial(actions))):
        return math.inf
    return trial.cost + search.overload_price * trial.overload_mw + float(search.candidates.price[list(actions)].sum())


def _saving(search: Search, without: Actions, actions: Actions) -> float:
    dearer = _total(search, without)
    return dearer if math.isinf(dearer) else dearer - _total(search, actions)


def _words(search: Search, actions: Actions) -> str:
    return ", ".join(search.candidates.states(actions).words()) or "none"


def _by_count(search: Search | None) -> pd.DataFrame:
    """``res_redispatch_saving``: the best set for each number of actions."""
    best = [search.ranked(count)[0] for count in range(len(search.proved))] if search else []
    total = np.array([_total(search, actions) for actions in best] if search else [])
    left_mw = [trial.overload_mw for actions in best if search and (trial := search.trial(actions))]
    columns = {
        "max_switchings": np.arange(len(best)),
        "actions": np.array([_words(search, actions) for actions in best] if search else [], dtype=object),
        "cost": total,
        "overload_mw": np.round(left_mw, 9),
        "saving": -np.diff(np.where(np.isinf(total), np.nan, total), prepend=np.nan) + 0.0,
        "proved": np.array(search.proved if search else [], bool),
    }
    return pd.DataFrame(columns)


def _unproved(options: Options, is_exact: bool) -> str:
    if not is_exact:
        text = "The switching was chosen in the DC model and then solved in full, so it is not proved to be the best."
        return text + " The DC model knows no voltages, so it was not chosen for them." * options.voltage_limits
    more = "Pass time_limit_s for a longer search" if options.time_limit_s is None else "Raise time_limit_s"
    return f"The switching is the best that was found, but not proved to be the best. {more}, or list fewer candidates."


def _failure(
    search: Search, options: Options, errors: dict[Actions, CongestionError], is_exact: bool
) -> CongestionError:
    actions, error = next(iter(errors.items()))
    if not isinstance(error, InfeasibleError):
        return error
    count = counted(options.max_switchings, "action")
    lead = (
        f"No switching of at most {count} helps enough"
        if is_exact and search.proved[-1]
        else "No switching that helps enough was found"
    )
    best = f"; the following holds for the best ({_words(search, actions)})" * bool(actions)
    return InfeasibleError(f"{lead}{best}. {error}", error.overloads, error.causes, error.voltages)
