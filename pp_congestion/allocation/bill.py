"""The cost that is stored on a net, split among the limits that caused it."""

from dataclasses import asdict, replace

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.allocation.causes import by_shadow_price, by_shapley_value, read_causes
from pp_congestion.allocation.shares import Allocator, Rule, Shares
from pp_congestion.arrays import Floats
from pp_congestion.errors import check_choice, check_count
from pp_congestion.optimize.limits import Sides
from pp_congestion.study import records
from pp_congestion.study.context import Study
from pp_congestion.study.overloads import pair_columns

MAX_ROWS = 1_000_000
"""The longest table with one row for each payer and branch, or payer and slack: what fits an Excel sheet."""
SAMPLES = 100


class Bill:
    """The cost on the net, split among the limits that caused it."""

    def __init__(self, net: pandapowerNet, split: str, samples: int, seed: int, progress: bool) -> None:
        check_choice("split", split, ("shadow_price", "shapley"))
        check_count("samples", samples)
        check_count("seed", seed, least=0)
        self.source = "redispatch"
        record = records.require(net, self.source, "run_redispatch")
        self.study = Study.from_record(net, record, progress=progress)
        self.cost = float(
            sum(net[name].cost.sum() for name in ("res_redispatch", "res_redispatch_tap") if name in record.tables)
        )
        limits = net.get("res_redispatch_limit", pd.DataFrame(columns=["overload_before_mw", "shadow_price"]))
        self.limits = limits[limits.overload_before_mw > 0]
        self.causes: Sides = read_causes(self.study, self.limits)
        self.weight = by_shadow_price(
            self.limits.shadow_price.to_numpy(float), self.limits.overload_before_mw.to_numpy(float)
        )
        if split == "shapley" and len(self.causes):
            self.weight = by_shapley_value(self.study, record, self.causes, self.limits, samples, seed)
            self.study.notes.clear()  # those of the redispatch that was solved again
        self.charged = np.flatnonzero(np.abs(self.weight) > 1e-12)

    def shares(self, allocator: Allocator) -> tuple[Shares, Floats]:
        """The shares of each cause that has a cost, and each payer's share of the whole."""
        model = self.study.model
        shares = allocator.shares(self.causes[self.charged], model.flow_mw, model.unit_injection_mw)
        return shares, self.weight[self.charged] @ shares.share if len(self.charged) else shares.pro_rata

    def table(self) -> pd.DataFrame:
        """``res_allocation_branch``."""
        columns = {
            "overload_mw": self.limits.overload_before_mw.to_numpy(float),
            "shadow_price": self.limits.shadow_price.to_numpy(float),
            "share": self.weight,
            "cost": self.weight * self.cost,
        }
        return pd.DataFrame(pair_columns(self.study.screen, self.causes) | columns)


def stored_options(rule: Rule, split: str) -> dict:
    """The options as they go into the study's record."""
    slack = rule.slack if rule.slack is None or isinstance(rule.slack, int | np.integer) else "weights"
    return asdict(replace(rule, slack=None)) | {"slack": slack, "split": split}
