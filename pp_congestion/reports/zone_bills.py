"""How the reports show the zones' bills."""

from typing import Any

from pp_congestion.sharing.core import KINDS

_PER_HOUR = dict.fromkeys(("cost", "weight"), "per hour")
ZONE_BILL_VIEWS: dict[str, dict[str, Any]] = {
    "res_allocation_zone": {
        "title": "Each zone's bill, and what it is for",
        "order": "cost",
        "hidden_if_zero": KINDS,
        "content": "Each zone's bill, by kind of flow and by the costs that no overload causes",
        "note": "A zone pays for its own loop flow above the threshold (loop), wherever that overloads a branch, and"
        " for all other flows on its own branches. The rules are after ACER's method, without a claim of compliance.",
        "first": True,
    },
    "res_allocation_zone_branch": {
        "title": "Cost by branch, zone and kind of flow",
        "order": "cost",
        "content": "What each zone pays for each branch, by kind of flow and summed over the outages",
    },
    "res_allocation_zone_overload": {
        "title": "Overloads, their flows and their cost",
        "order": "cost",
        "hidden_if_zero": ("pst_mw",),
        "units": _PER_HOUR,
        "content": "Each overloaded branch in each state, with the parts of its flow and its part of the cost",
        "note": "A positive part adds to the flow. The weight is the overload's least cost, or its shadow price times"
        " its MW.",
    },
    "res_allocation_zone_detail": {
        "order": "cost",
        "units": _PER_HOUR,
        "content": "The MW and the cost of each overload, by the zone that pays and the kind of flow",
    },
}
"""The fields of each table's ``View``."""
