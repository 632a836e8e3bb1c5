"""The transactions as arrays: which units carry them, and which flows they cause."""

import numpy as np
import pandas as pd
from scipy import sparse

from pp_congestion.arrays import Bools, Floats, Ints, matrix, sum_by
from pp_congestion.errors import InputError, shorten
from pp_congestion.optimize.actions import Effect
from pp_congestion.sensitivity.dc import BLOCK
from pp_congestion.sensitivity.outages import Pairs
from pp_congestion.study.context import Study
from pp_congestion.study.summary import amount
from pp_congestion.transactions.inputs import PARTY_TABLE, SHARE_TOLERANCE, TABLE, describe, transaction_tables

MAX_FLOWS = 50_000_000
"""The most flows, branches times transactions, that are held at once (400 MB)."""
_NOTHING_MW = 1e-6


class Book:
    """A study's transactions, by position. Where the pool counts as one more, it comes last."""

    def __init__(self, study: Study) -> None:
        self.study, grid = study, study.grid
        self.table, self.parties = transaction_tables(study.net)
        self.p_mw: Floats = self.table.p_mw.to_numpy()
        self.owner: Ints = self.table.index.get_indexer(self.parties.transaction)
        """The transaction of each party."""
        self.sign: Floats = np.where(self.parties.role.values == "seller", 1.0, -1.0)
        side = 2 * self.owner + (self.sign > 0)
        self.share: Floats = self.parties.share.values / sum_by(side, self.parties.share.values, 0)[side]
        self.party_mw: Floats = self.p_mw[self.owner] * self.share

        self._check_islands()
        carried, self._members = self._carriers()
        by_party = matrix(self.sign * self.share, np.arange(len(self.owner)), self.owner, (len(self.owner), len(self)))
        self.unit: sparse.csr_array = carried @ by_party
        """Units x transactions: the MW injected for each MW traded."""
        count = len(grid.units)
        self.node: sparse.csr_array = matrix(1.0, grid.units.node, np.arange(count), (grid.n_nodes, count)) @ self.unit
        self._note_excess(carried)

    def __len__(self) -> int:
        return len(self.table)

    def cuts(self, variables: Ints) -> Effect:
        """The effect of variables that each take one MW off a transaction. Every cut balances by itself."""
        return Effect(variables, -self.node, -self.unit, np.arange(0), sparse.csr_array((0, len(self))))

    def flows(self, pairs: Pairs) -> Floats:
        """The MW of each transaction and of the pool on the pairs, shape (pairs, transactions + 1)."""
        if len(pairs) * len(self) > MAX_FLOWS:
            raise InputError(
                f"{len(pairs):,} branches times {len(self):,} transactions are more than {MAX_FLOWS:,} flows;"
                " ask for fewer branches or outages"
            )
        model, mix = self.study.model, self.study.screen.mix(pairs)
        flows, node, unit = np.zeros((len(pairs), len(self) + 1)), self.node.tocsc(), self.unit.tocsc()
        for start in range(0, len(self) if len(pairs) else 0, BLOCK):
            block = slice(start, min(start + BLOCK, len(self)))
            per_mw = mix.branches @ model.flow_change(node[:, block].toarray()) + (mix.units @ unit[:, block]).toarray()
            flows[:, block] = per_mw * self.p_mw[block]
        flows[:, -1] = mix.branches @ model.flow_mw + mix.units @ model.unit_injection_mw - flows.sum(axis=1)
        # Rounding noise must not make a transaction dominant on a branch that it does not use.
        flows[np.abs(flows) < 1e-10 * max(self.p_mw.max(), np.abs(model.flow_mw).max(initial=0))] = 0.0
        return flows

    def bidding_party(self, offering: Ints) -> Ints:
        """The party to which each of the units' offers belongs; -1 for those of no transaction."""
        units, bidders = self.study.grid.units, np.flatnonzero(self.parties.bidder.values)
        offer, column = self._members[offering][:, bidders].nonzero()
        party = np.full(len(offering), -1)
        party[offer] = bidders[column]
        if (shared := self.owner[party[offer]] != self.owner[bidders[column]]).any():
            first = offer[shared][0]
            claims, unit = bidders[column[offer == first]], offering[first]
            raise InputError(
                f"the offer of {units.et[unit]} {units.element[unit]} can belong to one transaction only, but is"
                f" claimed by {describe(self.table, np.unique(self.owner[claims]))}",
                table=PARTY_TABLE,
                index=self.parties.index[claims],
                column="bidder",
            )
        return party

    def labels(self, causes: Ints) -> dict[str, object]:
        """The columns ``cause`` and ``transaction`` for positions of transactions and of the pool."""
        pool = causes == len(self)
        index = np.append(self.table.index.to_numpy(np.int64), 0)[causes]
        words = np.array(["transaction", "pool"], object)
        return {"cause": words[pool.astype(int)], "transaction": pd.arrays.IntegerArray(index, pool)}

    def _check_islands(self) -> None:
        grid = self.study.grid
        island = grid.island[grid.nodes_of(self.parties.bus, f"net.{PARTY_TABLE}")]
        surplus = abs(matrix(self.sign * self.share, self.owner, island, (len(self), grid.n_islands))).sum(axis=1)
        if (wrong := surplus > 2 * SHARE_TOLERANCE).any():
            problem = f"{describe(self.table, wrong)} sells in one island and buys in another"
            raise InputError(problem, table=TABLE, index=self.table.index[wrong])

    def _carriers(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Units x parties: the part of each party that a unit carries, and whether it belongs to the party."""
        units, parties = self.study.grid.units, self.parties
        named = np.flatnonzero(parties.et.notna().values)
        unit = units.find(parties.et.values[named], parties.element.values[named].to_numpy(np.int64))
        dead = named[~np.append(units.movable, False)[unit]]
        self._refuse(dead, "element", "names a unit that is out of service or scaled to 0")
        claimed = sum_by(unit, (self.sign * self.party_mw)[named], len(units))
        unnamed = sum_by(unit, None, len(units)) == 0
        shape = (len(units), len(parties))
        carried = members = matrix(1.0, unit, named, shape)
        for sign, verb in ((1, "feeds in"), (-1, "draws")):
            left_mw = sign * (self.study.model.unit_injection_mw - claimed)
            idle = unnamed & (left_mw > -_NOTHING_MW) & ((units.sign == sign) | units.of_type("storage", "ext_grid"))
            able = np.flatnonzero(units.movable & ((left_mw > _NOTHING_MW) | idle))
            asking = np.flatnonzero(parties.et.isna().values & (self.sign == sign))
            match = pd.merge(
                pd.DataFrame({"bus": parties.bus.values[asking], "party": asking}),
                pd.DataFrame({"bus": units.bus[able], "unit": able}),
            )
            party, unit = match.party.to_numpy(), match.unit.to_numpy()
            advice = "add a unit there, or create the transaction with on_top=True"
            self._refuse(np.setdiff1d(asking, party), "bus", f"names a bus at which no unit {verb} its power; {advice}")
            weight = np.maximum(left_mw[unit], 0.0) * (left_mw[unit] > _NOTHING_MW)
            weight += sum_by(party, weight, len(parties))[party] == 0  # idle units share equally
            carried = carried + matrix(weight / sum_by(party, weight, len(parties))[party], unit, party, shape)
            members = members + matrix(1.0, unit, party, shape)
        return carried, members

    def _refuse(self, parties: Ints, column: str, problem: str) -> None:
        if len(parties):
            problem = f"{describe(self.table, np.unique(self.owner[parties]))} {problem}"
            raise InputError(problem, table=PARTY_TABLE, index=self.parties.index[parties], column=column)

    def _note_excess(self, carried: sparse.csr_array) -> None:
        units, scheduled = self.study.grid.units, self.study.model.unit_injection_mw
        claimed = carried @ (self.sign * self.party_mw)
        excess = np.sign(claimed) * (claimed - scheduled)
        over: Bools = excess > 1e-3 + SHARE_TOLERANCE * np.abs(claimed)
        if over.any():
            names = shorten(f"{units.et[u]} {units.element[u]} by {amount(excess[u], 'MW')}" for u in over.nonzero()[0])
            text = f"The transactions exceed the schedule of {names}. The pool takes up the difference."
            self.study.note(text, warning=True)
