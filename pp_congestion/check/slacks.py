"""Findings about what the slacks have to give in the DC flow."""

import copy
import math
from collections.abc import Iterator

import numpy as np

from pp_congestion.check.finding import Finding, by_type
from pp_congestion.check.schedule import TOLERANCE_MW, against_range
from pp_congestion.errors import CongestionError
from pp_congestion.grid.columns import numbers
from pp_congestion.grid.imbalance import LARGE_SHARE, Imbalance, large_imbalances
from pp_congestion.market.run import apply_market, clear_market
from pp_congestion.study.context import Study
from pp_congestion.study.findings import describe_imbalance, named
from pp_congestion.study.summary import counted

_MARKET = 'import pp_congestion as pc; pc.clear_market(net, pricing="uniform"); pc.apply_market(net)'


def slack_findings(study: Study) -> Iterator[Finding]:
    """The slacks of islands that do not balance, and the other slacks that are outside their range."""
    units, p_mw = study.grid.units, study.model.schedule_mw
    others = units.slack.copy()
    for imbalance in large_imbalances(study.grid, p_mw):
        others[imbalance.slacks] = False
        fix, detail = _balancing_fix(study, imbalance), describe_imbalance(study.grid, imbalance, by_name=False)
        for et, _, rows in by_type(units, np.isin(np.arange(len(units)), imbalance.slacks), p_mw):
            yield Finding("imbalance", et, units.element[rows], [detail] * len(rows), *fix)

    for column, excess_mw in (("min_p_mw", units.min_p_mw - p_mw), ("max_p_mw", p_mw - units.max_p_mw)):
        for et, table, rows in by_type(units, others & (excess_mw > TOLERANCE_MW), excess_mw):
            details = [against_range(p_mw[k], units.min_p_mw[k], units.max_p_mw[k]) for k in rows]
            code = f'net.{table}.loc[{units.element[rows].tolist()}, "{column}"] = float("nan")'
            lead = "Change the schedule; or if the slack can do that, to lift the bound"
            yield Finding("slack_range", et, units.element[rows], details, lead, code)


def note_shared_islands(study: Study) -> None:
    """Say where several slacks share an island, as their shares are then not the user's choice."""
    grid = study.grid
    slacks = np.flatnonzero(grid.units.slack)
    shared = np.bincount(grid.island[grid.slack_nodes], minlength=grid.n_islands) > 1
    if len(slacks := slacks[shared[grid.island[grid.units.node[slacks]]]]):
        study.note(
            f"{counted(len(slacks), 'slack')} share an island ({named(grid.units, slacks)}). Each holds its angle, so"
            " their output follows from the impedances, and a redispatch cannot move them one by one."
        )


def _balancing_fix(study: Study, imbalance: Imbalance) -> tuple[str, str]:
    """The mildest fix that works: slightly scaled loads, else a new schedule, else accepting the exchange."""
    units = study.grid.units
    loads = units.et == "load"
    load_mw, gap_mw = float(units.p_mw[loads].sum()), imbalance.expected_mw - imbalance.p_mw
    only_here = (study.grid.island[units.node[loads]] == imbalance.island).all()
    if only_here and abs(gap_mw) <= LARGE_SHARE * load_mw:
        factor = 1 + math.copysign(math.ceil(abs(gap_mw) / load_mw * 1e4), gap_mw) / 1e4
        # As a total, so that pasting it twice does no harm.
        code = f'net.load["p_mw"] *= {factor * np.nansum(numbers(study.net, "load", "p_mw")):.7g} / net.load.p_mw.sum()'
        lead = "A schedule from an AC case covers losses, which DC lacks. " if gap_mw > 0 else ""
        return f"{lead}To change all loads by {factor - 1:+.2%}, for DC studies", code
    if _market_balances(study):
        return "To replace the schedule by the cheapest one that balances", _MARKET
    return "Correct the schedule; or if that exchange is meant, to state it", _stating(study, imbalance)


def _market_balances(study: Study) -> bool:
    work = copy.deepcopy(study.net)
    work.pop("res_study", None)
    try:
        clear_market(work, pricing="uniform", progress=False)
        apply_market(work)
        after = Study(work)
    except CongestionError:
        return False
    return not large_imbalances(after.grid, after.model.schedule_mw)


def _stating(study: Study, imbalance: Imbalance) -> str:
    """Python that writes what the slacks give into the column that they contradict."""
    units, p_mw = study.grid.units, study.model.schedule_mw
    column = imbalance.basis or ("max_p_mw" if imbalance.p_mw > 0 else "min_p_mw")
    outward = math.floor if column == "min_p_mw" else math.ceil
    rows = imbalance.slacks
    if column == imbalance.basis != "p_mw":  # a range is only ever widened
        rows = rows[(p_mw < units.min_p_mw if column == "min_p_mw" else p_mw > units.max_p_mw)[rows]]
    statements = [f'net.{units.et[k]}.loc[{units.element[k]}, "{column}"] = {float(outward(p_mw[k]))}' for k in rows]
    if imbalance.basis != "p_mw":  # a slack gen's own p_mw would be contradicted next
        planned = [k for k in imbalance.slacks if units.p_mw[k]]
        statements += [f'net.gen.loc[{units.element[k]}, "p_mw"] = {p_mw[k]:.2f}' for k in planned]
    return "; ".join(statements)
