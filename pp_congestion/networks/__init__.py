"""Published test cases, each returned as a fresh net with its limits, bids or costs.

Bus ``n`` of a paper has the index ``n - 1`` and the name ``"n"``. ``simbench_germany`` also returns a year of profiles.
"""

from pp_congestion.networks._clusters import clusters118
from pp_congestion.networks._germany import simbench_germany
from pp_congestion.networks._song import song39
from pp_congestion.networks._tabandeh import tabandeh24
from pp_congestion.networks._transactions import transactions57
from pp_congestion.networks._zhao import zhao14, zhao14_market, zhao30, zhao57, zhao118

__all__ = [
    "clusters118",
    "simbench_germany",
    "song39",
    "tabandeh24",
    "transactions57",
    "zhao14",
    "zhao14_market",
    "zhao30",
    "zhao57",
    "zhao118",
]
