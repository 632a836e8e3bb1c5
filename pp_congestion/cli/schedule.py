"""Make a market's dispatch the schedule of a study, and keep the market for the report."""

from dataclasses import replace
from typing import Any

from pandapower import pandapowerNet

from pp_congestion.errors import InfeasibleError
from pp_congestion.market.results import MarketSummary
from pp_congestion.market.run import apply_market, clear_market
from pp_congestion.study.records import records, store

_OVERLOAD_PRICE = 10_000.0
_APPLIED = "The market's dispatch has replaced the grid's own schedule, and the studies that follow start from it."
_BASE_CASE = "The base case of its flow-based domain was the schedule before that."
_SOFTENED = (
    "No dispatch of the market's units keeps every limit, so its figures for the constrained dispatch allow overloads"
    f" at {_OVERLOAD_PRICE:,.0f} per MWh. Its own dispatch and price do not depend on that."
)


def schedule_by_market(net: pandapowerNet, **options: Any) -> MarketSummary:
    """``clear_market`` with these options and ``apply_market``, after which the market's results stay current.

    They do hold for the new schedule, as that differs only in what the market was free to choose.
    """
    from_schedule = options["pricing"] == "flow_based" and options.get("base_case", "schedule") == "schedule"
    notes = [f"{_APPLIED} {_BASE_CASE}" if from_schedule else _APPLIED]
    try:
        summary = clear_market(net, **options)
    except InfeasibleError as error:  # a uniform market ignores the grid, and the redispatch may have other means
        if options["pricing"] != "uniform" or not len(error.overloads):
            raise
        options["overload_price"] = _OVERLOAD_PRICE
        summary = clear_market(net, **options)
        notes.append(_SOFTENED)
    summary, record = replace(summary, notes=(*summary.notes, *notes)), records(net)["market"]
    apply_market(net)
    also_read = [name for name in record.also_read if not name.startswith("res_zone")]
    tables = {name: net[name] for name in record.tables}
    store(net, "market", summary, tables, options=record.options, also_read=also_read)
    return summary
