"""The findings about a net's data that a study mentions, because they bear on its result."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats, Ints
from pp_congestion.errors import shorten
from pp_congestion.grid.columns import numbers
from pp_congestion.grid.imbalance import Imbalance, large_imbalances
from pp_congestion.grid.model import Branches, Elements, Grid
from pp_congestion.grid.placeholders import placeholder_fix, placeholder_ratings
from pp_congestion.study.fixes import with_fix
from pp_congestion.study.summary import amount, counted

if TYPE_CHECKING:
    from pp_congestion.study.context import Study


def mention_findings(
    study: "Study", branches: Ints, *, flow_mw: Floats | None = None, from_schedule: bool = True
) -> None:
    """Note what makes the study's result doubtful, apart from what its reservations say.

    Args:
        branches: the positions of those that are or were overloaded, or bind.
        flow_mw: the flows of the result, if they are not those of the schedule.
        from_schedule: False for a study that sets the schedule aside, as a market does.
    """
    net, grid = study.net, study.grid
    deciding = grid.branches[np.unique(np.asarray(branches, dtype=np.int64))]
    found = placeholder_ratings(net, deciding)
    if len(rows := np.flatnonzero(found != "")):
        study.note(
            f"The result rests on a placeholder rating ({shorten(dict.fromkeys(found[rows]), 3)}) of"
            f" {counted(len(rows), 'branch', 'branches')}: {named(deciding, rows)}. "
            + with_fix("To lift such limits", placeholder_fix(net, deciding, rows))
        )
    for imbalance in large_imbalances(grid, study.model.schedule_mw)[:3] if from_schedule else ():
        study.note(f"The schedule does not balance: {describe_imbalance(grid, imbalance)}. The flows include that.")
    if len(rows := impedances_above_sn(net, grid.branches, study.model.flow_mw if flow_mw is None else flow_mw)):
        study.note(
            f"The DC flow exceeds sn_mva on {counted(len(rows), 'impedance')} without max_p_mw, which is no overload"
            f" here: {named(grid.branches, rows)}. " + with_fix("If sn_mva is the rating", impedance_fix(net))
        )


def impedances_above_sn(net: pandapowerNet, branches: Branches, flow_mw: Floats) -> Ints:
    """The impedances without ``max_p_mw`` that carry more than ``sn_mva``, where ``from_mpc`` keeps the rating."""
    if not len(net.impedance):
        return np.arange(0)
    own = np.flatnonzero((branches.et == "impedance") & ~branches.by_p)
    sn_mva = numbers(net, "impedance", "sn_mva")[net.impedance.index.get_indexer(branches.element[own])]
    return own[np.abs(flow_mw[own]) > sn_mva * (1 + 1e-6)]


def impedance_fix(net: pandapowerNet) -> str:
    """Python that limits the impedances without ``max_p_mw`` to their ``sn_mva``."""
    rating = "max_p_mw.fillna(net.impedance.sn_mva)" if "max_p_mw" in net.impedance else "sn_mva"
    return f'net.impedance["max_p_mw"] = net.impedance.{rating}'


def describe_imbalance(grid: Grid, imbalance: Imbalance, *, by_name: bool = True) -> str:
    """``the slack (ext_grid 0) gives 80.00 MW against a max_p_mw of 50.00 MW``."""
    several = len(imbalance.slacks) > 1
    who = f"the slack{'s' if several else ''} ({named(grid.units, imbalance.slacks)}) {'give' if several else 'gives'}"
    if not by_name:
        who = "together they give" if several else "gives"
    against = f" against a {imbalance.basis} of {amount(imbalance.expected_mw, 'MW')}"
    return f"{who} {amount(imbalance.p_mw, 'MW')}{against if imbalance.basis else ', beyond the size of any plant'}"


def named(elements: Elements, rows: Iterable[int], most: int = 3) -> str:
    """``gen 0, gen 4, sgen 1 and 12 more``."""
    return shorten((f"{elements.et[k]} {elements.element[k]}" if n < most else "" for n, k in enumerate(rows)), most)
