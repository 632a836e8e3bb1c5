"""Lower bounds on the cost of a redispatch with some branches open, from the shadow prices of any solved topology.

Open branches change each flow by the outage factors. With the limits priced instead of enforced, what is left is the
cheapest balanced choice among the offers, which takes one sort. No dispatch that keeps the limits costs less.
"""

from typing import NamedTuple

import numpy as np

from pp_congestion.arrays import Bools, Floats, Ints
from pp_congestion.optimize.actions import DcEffect
from pp_congestion.optimize.engine import Binding
from pp_congestion.redispatch.formulation import Formulation
from pp_congestion.sensitivity.dc import BLOCK
from pp_congestion.study.context import Study

ENTRIES = 500_000
"""The most sets times variables that are bounded at once."""
SPLITS = 1e-9
"""Below this determinant, the open branches cut the grid."""


class Prices(NamedTuple):
    """What a solved topology tells: its binding limits, its dispatch, and the duals of its balance."""

    binding: Binding
    x: Floats
    balance: Floats


class Bounds:
    """For sets of the branches ``candidates`` of a study with one slack in each island."""

    def __init__(self, study: Study, form: Formulation, candidates: Ints) -> None:
        self._study, self._problem, model, effect = study, form.problem, study.model, form.effect
        own = np.flatnonzero((form.problem.lower == 0)[effect.variables] & (form.problem.upper > 0)[effect.variables])
        self._variables, dc = effect.variables[own], DcEffect(study.grid, effect)
        self._volume = np.minimum(form.problem.upper[self._variables], 1e6)
        node = dc.node[:, own].tocsc()
        nodes = np.unique(node.indices)
        ptdf = np.zeros((len(study.grid.branches), len(nodes)))
        for start in range(0, len(nodes), BLOCK):
            part = nodes[start : start + BLOCK]
            ptdf[:, start : start + BLOCK] = model.flow_change((np.arange(node.shape[0])[:, None] == part) * 1.0)
        self._slopes = np.ascontiguousarray(ptdf @ node[nodes] + dc.flow[:, own].toarray())
        self._balance = (model.slack_shares @ node).toarray()
        self._main = int(np.count_nonzero(self._balance, axis=1).argmax())

        self._incidence = study.grid.incidence[study.grid.branches.host]
        self._slot, self._angles = np.full(len(self._slopes), -1), np.zeros((0, len(self._slopes)))
        self._own = np.zeros(len(self._slopes))
        for start in range(0, len(candidates), BLOCK):
            ends = self._incidence[candidates[start : start + BLOCK]]
            self._own[candidates[start : start + BLOCK]] = (ends @ model.angle_change(ends.toarray().T)).diagonal()

    @staticmethod
    def apply_to(study: Study, form: Formulation) -> bool:
        """Whether the balance is the same in every topology, and all that moves is a step of an offer."""
        links = form.link_offers.links.lossy.any() if form.link_offers else False
        return study.model.one_slack_each and not links

    @property
    def width(self) -> int:
        """The number of variables."""
        return max(len(self._variables), 1)

    def effects(self, candidates: Ints, prices: Prices) -> Floats:
        """By how much opening each branch alone changes the priced flows, in money and without a sign."""
        binding, flow_mw = prices.binding, self._study.model.flow_mw + self._slopes @ prices.x[self._variables]
        self._know(binding.branch)
        moved = np.abs(flow_mw[candidates]) / np.maximum(1 - self._transfer(candidates, candidates), 1e-3)
        return moved * (binding.shadow_price @ np.abs(self._transfer(binding.branch[:, None], candidates)))

    def of(self, sets: Ints, prices: Prices, enough: Floats) -> Floats:
        """The bound for each row of branches; inf if they split the grid. It is not sharpened beyond ``enough``."""
        outages, binding = self._study.outages, prices.binding
        tripped = np.append(outages.branch, -1)[binding.outage]
        usable = (binding.outage < 0) | (tripped >= 0)
        binding, tripped = binding[usable], tripped[usable]
        self._know(np.r_[sets[:, :-1].ravel(), binding.branch, tripped[tripped >= 0]])
        size = max(ENTRIES // self.width, 1)
        parts = [
            self._of(sets[start : start + size], binding, tripped, prices, enough[start : start + size])
            for start in range(0, len(sets), size)
        ]
        return np.concatenate(parts)

    def _of(self, sets: Ints, binding: Binding, tripped: Ints, prices: Prices, enough: Floats) -> Floats:
        br, flow_mw, problem = self._study.grid.branches, self._study.model.flow_mw, self._problem
        gone = (sets[:, :, None] == br.host[binding.branch]) | (sets[:, :, None] == tripped)
        price = binding.side * binding.shadow_price * ~gone.any(axis=1)
        limit_mw = np.where(tripped < 0, br.limit_mw[binding.branch], br.limit_nminus1_mw[binding.branch])
        outages = np.unique(np.r_[-1, tripped])
        on_sets, on_outages, splits = (
            np.zeros(sets.shape),
            np.zeros((len(sets), len(outages))),
            np.zeros(len(sets), bool),
        )
        for k, outage in enumerate(outages.tolist()):
            weights, cut = self._weights(sets, outage, binding.branch[tripped == outage], price[:, tripped == outage])
            if outage < 0:
                splits = cut
            else:  # an outage that splits the grid has no limits, and may be allowed to if it does so as switched
                weights[cut], price[np.ix_(cut, tripped == outage)] = 0.0, 0.0
            on_sets += weights[:, : sets.shape[1]]
            on_outages[:, k] = weights[:, sets.shape[1] :].sum(axis=1)

        x, quadratic = prices.x[self._variables], problem.quadratic[self._variables]  # a tangent stands for the curve
        weights, branches = np.hstack([price, on_outages]), np.r_[binding.branch, outages]
        cost = weights @ self._slopes[branches] + (
            problem.cost[self._variables] + 2 * quadratic * x - prices.balance @ self._balance
        )
        for column in range(sets.shape[1]):
            cost += on_sets[:, column, None] * self._slopes[sets[:, column]]
        fixed = weights @ flow_mw[branches] + (on_sets * flow_mw[sets]).sum(axis=1) - np.abs(price) @ limit_mw
        fixed -= quadratic @ x**2
        bound = np.where(splits, np.inf, fixed + np.minimum(cost, 0.0) @ self._volume)
        if len(low := np.flatnonzero(bound < enough)):
            bound[low] = fixed[low] + self._balanced(cost[low])
        return bound

    def _weights(self, sets: Ints, outage: int, branches: Ints, price: Floats) -> tuple[Floats, Bools]:
        """What the flows of the open branches, and of the outage's, add to the priced flows of one state."""
        out = sets if outage < 0 else np.c_[sets, np.full(len(sets), outage)]
        left = np.eye(out.shape[1]) - self._transfer(out[:, :, None], out[:, None, :])
        left[(sets == outage).any(axis=1)] = np.eye(out.shape[1])  # that outage is none any more, and has no price
        cut = np.abs(np.linalg.det(left)) < SPLITS
        left[cut] = np.eye(out.shape[1])
        pulled = np.einsum("sp,spk->sk", price, self._transfer(branches[:, None], out[:, None, :]))
        return np.linalg.solve(left.swapaxes(1, 2), pulled[:, :, None])[:, :, 0], cut

    def _balanced(self, cost: Floats) -> Floats:
        """The least of each row of costs over the volumes, with the best price for the largest island's balance."""
        along = self._balance[self._main]
        if len(own := np.flatnonzero(np.abs(along) > 1e-9)):
            turning, size = cost[:, own] / along[own], np.abs(along[own]) * self._volume[own]
            order, row = np.argsort(turning, axis=1), np.arange(len(cost))
            at = (size[order].cumsum(axis=1) < size[along[own] < 0].sum()).sum(axis=1)
            cost = cost - turning[row, order[row, np.minimum(at, len(own) - 1)]][:, None] * along
        return np.minimum(cost, 0.0) @ self._volume

    def _transfer(self, on: Ints, across: Ints) -> Floats:
        """The flow on a branch per MW sent across another. One of the two is known, or both are the same candidate."""
        on, across = np.broadcast_arrays(on, across)
        known = self._slot[on] >= 0
        slot, other = np.where(known, self._slot[on], self._slot[across]), np.where(known, across, on)
        angle = np.where(slot >= 0, self._angles[slot, other], self._own[on]) if len(self._angles) else self._own[on]
        return self._study.grid.branches.b_mw[on] * angle

    def _know(self, branches: Ints) -> None:
        if len(new := np.unique(branches[self._slot[branches] < 0])):
            self._slot[new] = len(self._angles) + np.arange(len(new))
            angles = self._incidence @ self._study.model.angle_change(self._incidence[new].toarray().T)
            self._angles = np.vstack([self._angles, angles.T])
