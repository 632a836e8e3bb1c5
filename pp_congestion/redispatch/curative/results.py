"""What curative moves add to the tables and the summary of a redispatch."""

from typing import Any

import numpy as np
import pandas as pd

from pp_congestion.arrays import sum_by, texts
from pp_congestion.grid.model import UNIT_TYPES
from pp_congestion.optimize.engine import Binding
from pp_congestion.redispatch.curative.offers import curative_range
from pp_congestion.redispatch.curative.playbook import Playbook, permanent_overloads, permanent_table
from pp_congestion.redispatch.dispatch import Solved
from pp_congestion.redispatch.exact import CURATIVE_ADVICE
from pp_congestion.sensitivity.outages import Pairs
from pp_congestion.study.context import Study
from pp_congestion.study.overloads import pair_columns
from pp_congestion.study.summary import amount, counted


def note_ranges(study: Study) -> None:
    """Warn where ``curative=True`` can make no difference to the preventive redispatch at the permanent limits."""
    net, branches = study.net, study.grid.branches
    if not any(curative_range(study, et, net[et].index.to_numpy()).any() for et in (*UNIT_TYPES, "dcline", "trafo")):
        study.note(
            "curative=True, but no unit or dcline has a curative_mw and no trafo curative_steps. So nothing moves after"
            " an outage, and the permanent limits hold there.",
            warning=True,
        )
    elif not (branches.limit_nminus1_mw > branches.limit_mw).any():
        study.note(
            "curative=True, but no branch has a max_loading_percent_nminus1 above its permanent limit. So there is no"
            " time for curative moves, and the redispatch is preventive.",
            warning=True,
        )


def limit_rows(solved: Solved) -> pd.DataFrame:
    """The rows of ``res_redispatch_limit`` for the permanent limits after outages, broken at first or binding."""
    study, _, _, before, outcome = solved
    playbook, broken = outcome.playbook, permanent_overloads(before)
    binding = playbook.binding if playbook else Binding.none()
    listed = np.column_stack([np.r_[binding.branch, broken.branch], np.r_[binding.outage, broken.outage]])
    distinct, first, row = np.unique(listed, axis=0, return_index=True, return_inverse=True)
    pairs, direction = Pairs(*distinct.T), np.sign(np.r_[binding.side, broken.flow_mw])[first].astype(np.int64)
    before_mw, after_mw = before.flows(pairs).flow_mw, outcome.check.flows(pairs).flow_mw
    for outage, flow_mw in playbook.flow_mw.items() if playbook else ():
        after_mw[pairs.outage == outage] = flow_mw[pairs.branch[pairs.outage == outage]]
    limit_mw = study.grid.branches.limit_mw[pairs.branch] * study.screen.mix(pairs).rating
    columns = {
        "direction": direction,
        "p_before_mw": before_mw,
        "p_mw": after_mw,
        "limit_mw": limit_mw,
        "overload_before_mw": np.maximum(direction * before_mw - limit_mw, 0.0),
        "shadow_price": sum_by(row.ravel()[: len(binding)], binding.shadow_price, len(pairs)),
    }
    return pd.DataFrame(pair_columns(study.screen, pairs) | columns)


def add_playbook(solved: Solved, tables: dict[str, pd.DataFrame], fields: dict[str, Any]) -> None:
    """Add ``res_redispatch_curative``, the permanent limits after outages, and the summary's lines."""
    study, playbook = solved.study, solved.outcome.playbook or Playbook.none()
    tables["res_redispatch_curative"] = playbook.table(study.screen)
    left = permanent_table(study.screen, playbook.left, cause=texts("curative", len(playbook.left)))
    for name, rows in (("res_redispatch_limit", limit_rows(solved)), ("res_redispatch_overload", left)):
        parts = [tables[name].assign(curative=False), rows.assign(curative=True)]
        tables[name] = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    branches, binding = study.grid.branches, playbook.binding
    tables["res_redispatch_branch"]["shadow_price"] += sum_by(binding.branch, binding.shadow_price, len(branches))[
        branches.public
    ]
    if len(left):
        count = counted(len(left), "branch stays", "branches stay")
        text = f"After the curative moves, {count} above the permanent limit."
        study.causes["curative"] = f"{text} {CURATIVE_ADVICE}"
        study.note(study.causes["curative"])
    fields |= {"n_playbooks": len(playbook.outages), "curative": _lines(study, playbook)}


def _lines(study: Study, playbook: Playbook) -> tuple[tuple[str, str], ...]:
    if not len(playbook.outages):
        return (("curative", "no moves after any outage"),)
    moved_mw, cost = np.abs(playbook.move) @ (playbook.devices.et != "trafo"), playbook.cost.sum(axis=1)
    labels, dearest = study.outages.labels[playbook.outages], int(cost.argmax())
    text = f"moves after {counted(len(labels), 'outage')}, {len(playbook.replayed):,} of them replayed with rundcpp"
    lines = [("curative", f"{text}; at most {amount(moved_mw.max(), 'MW')} up and down together")]
    if cost.any():
        expected = (
            f"{amount(playbook.expected_cost.sum())} of the cost is expected"
            if playbook.probability.any()
            else "not in the cost without outage_probability"
        )
        worst = f"up to {amount(cost[dearest], 'per hour')}, after {labels.et[dearest]} {labels.element[dearest]}"
        lines.append(("curative cost", f"{worst}; {expected}"))
    if (shed_mw := playbook.shed_mw.sum(axis=1)).any():
        count = counted(int(np.count_nonzero(shed_mw)), "outage")
        lines.append(("curative shedding", f"up to {amount(shed_mw.max(), 'MW')} of load, after {count}"))
    return tuple(lines)
