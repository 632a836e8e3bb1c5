"""Who moves how far and is paid what, for one dispatch or for the steps of a series."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pp_congestion.arrays import Bools, Columns, Floats, sum_by
from pp_congestion.grid.model import Elements
from pp_congestion.redispatch.bids import REMEDY_TYPES
from pp_congestion.redispatch.curative.playbook import Playbook
from pp_congestion.redispatch.formulation import Formulation
from pp_congestion.redispatch.steps import Steps
from pp_congestion.study.check import Check


class Terms(NamedTuple):
    """The steps of the units' offers and then the dclines', as they stood for each dispatch, or in one row for all."""

    volume_mw: Floats
    price: Floats
    quadratic: Floats
    shed: Bools

    @classmethod
    def of(cls, form: Formulation) -> "Terms":
        """As they stand in the formulation."""
        own, links = form.steps, form.dclines.steps
        if not len(links):
            return cls(form.volume, own.price, own.quadratic, own.shed)
        both = Steps.join([own, links])
        return cls(np.concatenate([form.volume, form.dclines.volume]), both.price, both.quadratic, both.shed)

    def split(self, count: int) -> tuple["Terms", "Terms"]:
        """The first steps, and the others."""
        return Terms(*(each[..., :count] for each in self)), Terms(*(each[..., count:] for each in self))


@dataclass(frozen=True)
class Settlement(Columns):
    """A row for each dispatch, and a column for each of ``Formulation.movers``. Money is per hour."""

    delta_p_mw: Floats
    """The change of each mover's own ``p_mw``; 0 for the remedies other than dclines."""
    loss_mw: Floats
    """The part of it that covers AC losses unpaid."""
    cost: Floats
    shed_mw: Floats
    shed_cost: Floats
    remedy_move: Floats
    """The change of each remedy's own value; 0 for the units."""
    curative_cost: Floats
    """The part of ``cost`` that is expected for moves after outages."""

    @property
    def ordered_mw(self) -> Floats:
        """The moves without what covers losses."""
        return self.delta_p_mw - self.loss_mw

    def totals(self, movers: Elements) -> dict[str, Floats]:
        """The sums for each dispatch. ``up_mw`` and ``down_mw`` are those of the injection into the grid."""
        is_remedy, ordered_mw = movers.of_type(*REMEDY_TYPES), self.ordered_mw
        injected_mw = ordered_mw * (np.where(movers.of_type("load", "storage"), -1.0, 1.0) * ~is_remedy)
        shed_cost = self.shed_cost.sum(axis=1)
        return {
            "cost": self.cost.sum(axis=1),
            "bid_cost": (self.cost - self.curative_cost) @ ~is_remedy - shed_cost,
            "shed_cost": shed_cost,
            "remedy_cost": (self.cost - self.curative_cost)[:, is_remedy].sum(axis=1),
            "curative_cost": self.curative_cost.sum(axis=1),
            "up_mw": np.maximum(injected_mw, 0.0).sum(axis=1),
            "down_mw": np.maximum(-injected_mw, 0.0).sum(axis=1),
            "curtailed_mw": np.maximum(-ordered_mw[:, movers.et == "sgen"], 0.0).sum(axis=1),
            "shed_mw": self.shed_mw.sum(axis=1),
            "n_units_moved": (np.abs(injected_mw) > 1e-6).sum(axis=1),
        }


def settle(
    form: Formulation, x: Floats, terms: Terms, actual_mw: Floats | None = None, *, ac: bool = False
) -> Settlement:
    """Settle dispatches, one for each row of ``x``.

    Args:
        actual_mw: the change of each unit's ``p_mw`` in pandapower's flow; by default that in the DC model.
    """
    units, steps, count = form.grid.units, form.steps, len(form.grid.units)
    ordered, (terms, link_terms) = form.move_mw(x), terms.split(len(steps))
    if actual_mw is None:
        actual_mw = (form.effect.unit @ x[:, form.effect.variables].T).T
    # A slack gives what the power flow makes it give, and is paid for that as far as its bids reach.
    delta = np.where(units.of_type("gen", "ext_grid") & (np.abs(actual_mw - ordered) > 1e-7), actual_mw, ordered)
    paid_for = np.where(units.slack & ((ordered != 0) | (form.orders is None)), delta, ordered)
    accepted = steps.fill(paid_for, -paid_for, terms.volume_mw)
    if ac:  # a load that follows its voltage is paid for what it really draws less
        follows = (units.et == "load") & (np.abs(ordered) > 1e-7) & (np.abs(actual_mw - ordered) > 1e-7)
        accepted *= np.divide(actual_mw, ordered, out=np.ones(delta.shape), where=follows)[:, steps.owner]
        delta = np.where(follows, actual_mw, delta)
    unpaid = (delta - steps.net_move(accepted, count)).round(9) + 0.0 if ac else np.zeros(delta.shape)
    paid = (terms.price + terms.quadratic * accepted) * accepted
    cost, shed_mw, shed_cost = (
        sum_by(steps.owner, each, count) + 0.0 for each in (paid, accepted * terms.shed, paid * terms.shed)
    )
    if not form.has_remedies:
        return Settlement(delta, unpaid, cost, shed_mw, shed_cost, *np.zeros((2, *delta.shape)))
    payments = [remedy.payment(x, link_terms[:3] if remedy is form.dclines else None) for remedy in form.remedies]
    none = np.zeros((len(x), len(form.movers) - count))
    return Settlement(
        delta_p_mw=np.hstack([delta, *(remedy.move(x) * (remedy is form.dclines) for remedy in form.remedies)]) + 0.0,
        loss_mw=np.hstack([unpaid, none]),
        cost=np.hstack([cost, *payments]),
        shed_mw=np.hstack([shed_mw, none]),
        shed_cost=np.hstack([shed_cost, none]),
        remedy_move=np.hstack([np.zeros(delta.shape), *(remedy.move(x) for remedy in form.remedies)]),
        curative_cost=np.zeros((len(x), len(form.movers))),
    )


def settle_checked(form: Formulation, x: Floats, check: Check, playbook: Playbook | None = None) -> Settlement:
    """Settle one dispatch by what the units give in pandapower's flow, with the expected cost of its curative moves."""
    actual_mw = (check.intact.actual_p_mw if check.flow == "ac" else check.intact.unit_p_mw) - form.actual_mw
    settled = settle(form, x[None], Terms.of(form), actual_mw[None], ac=check.flow == "ac")
    if playbook is None:
        return settled
    mover = form.movers.find(playbook.devices.et, playbook.devices.element)  # the others move for free
    expected = sum_by(mover[mover >= 0], playbook.expected_cost[mover >= 0], len(form.movers))[None]
    return replace(settled, cost=settled.cost + expected, curative_cost=expected)
