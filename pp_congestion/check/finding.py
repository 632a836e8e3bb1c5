"""What a check finds: its kinds, and the elements that share a kind and a fix."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_congestion.arrays import Bools, Floats, Ints
from pp_congestion.grid.model import Elements, table_of

MAX_SPELLED_OUT = 8
"""A fix for more elements selects them through ``net.res_check``."""


class Kind(NamedTuple):
    """What the elements of a kind of finding have in common, and why that matters."""

    what: str
    why: str


KINDS = {
    "refused": Kind("with data that studies refuse", ""),
    "missing_rating": Kind("with a rating of 0 or NaN", "Studies refuse the net."),
    "placeholder_low": Kind(
        "with a low placeholder for a rating",
        "The number stands for 'no rating' but is enforced, so its overloads and their cost are not real.",
    ),
    "placeholder_high": Kind(
        "with a high placeholder for a rating", "No flow reaches it, so 'secure' says nothing about these branches."
    ),
    "unrated": Kind("without a rating", "No flow counts as an overload there."),
    "unlimited": Kind("with a limit of 0 %, which is none", "The rating is not enforced."),
    "unwatched_switch": Kind(
        "with an in_ka that cannot be watched", "Without z_ohm its buses are one node, and its flow is unknown."
    ),
    "ignored_tap": Kind(
        "with a tap that has no effect", "Without tap_changer_type, pandapower's flow takes the tap as neutral."
    ),
    "unsupplied": Kind("that no slack reaches", "Every study leaves that part out, with its load and generation."),
    "asymmetric": Kind(
        "that a DC flow leaves out", "Every DC study lacks that power, while runpp adds up the three phases."
    ),
    "imbalance": Kind(
        "with a large imbalance",
        "The schedule does not balance, and the whole gap flows through the slack, which can cause or hide overloads.",
    ),
    "slack_range": Kind(
        "with a DC result outside the range",
        "A redispatch may not move a slack further out, which can block all moves.",
    ),
    "out_of_range": Kind(
        "scheduled outside the range",
        "The flows rest on an output that cannot be, or the range is wrong. A redispatch does not force it back.",
    ),
    "unbounded": Kind("without max_p_mw", "A redispatch may raise such a unit without limit."),
    "voltage_set_point": Kind(
        "with vm_pu outside the band of the bus", "Every AC result has that violation, unless the unit bids vm_pu."
    ),
    "frozen": Kind(
        "controllable but without a bid",
        "Once a net has bids, only units with one move, so a redispatch can be dearer or infeasible.",
    ),
    "unused_bid": Kind("with a bid, but out of service, unsupplied or scaled to 0", "The bid is not used."),
    "no_price": Kind(
        "without a bid or a cost curve",
        "Such a unit moves for free, or at 1 per MWh if no unit has a price, so costs and prices are not money.",
    ),
    "zero_price": Kind(
        "with a price of 0",
        "A redispatch takes free moves first, however little they help, and counts no cost for them."
        " If 0 is a plant's true fuel cost, keep it and pass price_rule='cost'.",
    ),
    "lost_in_json": Kind(
        "with a value that pandapower.to_json does not keep", "The saved net would give another answer, or not open."
    ),
}
"""In the order of the summary. What stops a study comes first, as a later fix may run one."""


@dataclass(frozen=True)
class Finding:
    """Elements of one type that have the same fault and the same fix."""

    kind: str
    et: str
    elements: Ints
    """The labels, the weightiest first. Empty if the fault is the whole net's."""
    details: Sequence[str]
    """A few words on each element."""
    lead: str
    """What the fix does, as the words before it."""
    template: str
    """One line of Python in which ``ROWS`` stands for the labels. Empty if there is no fix."""
    remark: str = ""
    """A sentence on the elements together."""
    marker: str = ""
    """Words of its messages that tell it from other findings of its kind and type."""

    def fix(self, element: int | None = None) -> str:
        """The Python for one element, or for all. It needs no name but ``net``."""
        if element is not None or len(self.elements) <= MAX_SPELLED_OUT:
            rows = str(self.elements.tolist() if element is None else [element])
        else:
            rows = f"net.res_check.query(\"kind == '{self.kind}' and et == '{self.et}'\")"
            if self.marker:
                rows += f".loc[lambda found: found.message.str.contains({self.marker!r}, regex=False)]"
            rows += ".element.tolist()"
        if "ROWS" in self.template and (len(rows) > 40 or (len(rows) > 12 and self.template.count("ROWS") > 1)):
            return f"rows = {rows}; {self.template.replace('ROWS', 'rows')}"
        return self.template.replace("ROWS", rows)


def by_type(elements: Elements, chosen: Bools, weight: Floats) -> Iterator[tuple[str, str, Ints]]:
    """The type, its table and the chosen positions of that type, the weightiest first."""
    rows = np.flatnonzero(chosen)
    rows = rows[np.argsort(-np.abs(weight[rows]), kind="stable")]
    for et in dict.fromkeys(elements.et[rows]):
        yield et, table_of(et), rows[elements.et[rows] == et]
