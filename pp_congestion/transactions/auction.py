"""Run the adjustment auction, and charge the transactions for the limits that they use (eq. 27-29)."""

from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Floats, matrix, sum_by
from pp_congestion.errors import InfeasibleError, check_flag, shorten
from pp_congestion.grid.outages import OutageOption
from pp_congestion.grid.select import Element, Slack
from pp_congestion.optimize.engine import Binding, Infeasible, Solution
from pp_congestion.optimize.limits import Sides
from pp_congestion.optimize.lp import ZERO_PRICE
from pp_congestion.redispatch.bids import REMEDY_TYPES, bid_table
from pp_congestion.redispatch.formulation import Formulation
from pp_congestion.redispatch.offers import PRICE_INPUTS, unit_offers
from pp_congestion.redispatch.settlement import Terms, settle
from pp_congestion.study.causes import OFFERS
from pp_congestion.study.check import Check
from pp_congestion.study.context import Study, check_overload_price
from pp_congestion.study.overloads import SOFT_LIMITS_ADVICE, dc_overloads, overload_table, pair_columns
from pp_congestion.study.summary import CheckedSummary, Lines, amount, counted
from pp_congestion.transactions.attribution import cause_table, check_as_scheduled, check_rows
from pp_congestion.transactions.book import Book
from pp_congestion.transactions.inputs import TRANSACTION_INPUTS
from pp_congestion.transactions.relief import Auction, Model, Rules, must_run
from pp_congestion.transactions.results import STUDY, shared_tables


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AuctionSummary(CheckedSummary):
    """What ``run_adjustment_auction`` did. Money is per hour, and ``overloads`` are those that remain.

    Attributes:
        cost: what the operator pays for the accepted offers.
        usage_charge: what the transactions pay the operator, less what counterflows are paid.
        pool_usage_charge: the same for the flow that no transaction causes.
        adjusted_mw: by how much the offers raise the injection; others lower it by as much.
        must_run: the units without whose offer no relief exists; None if they were not sought.
        overload_cost: ``overload_price`` times ``overload_mw``. Nobody is paid it, so it is not in ``cost``.
    """

    title: ClassVar[str] = "Adjustment auction"
    cost: float
    usage_charge: float
    pool_usage_charge: float
    adjusted_mw: float
    n_offers: int
    n_accepted: int
    must_run: tuple[Element, ...] | None
    n_overloads_before: int
    overload_mw: float
    overload_cost: float

    def lines(self) -> Lines:
        pool = f", and {amount(self.pool_usage_charge)} from the pool" if self.pool_usage_charge else ""
        accepted = f"{self.n_accepted:,} of {counted(self.n_offers, 'offer')}"
        lines = [
            ("overloads", f"{self.n_overloads_before:,} before, {len(self.overloads):,} after"),
            ("accepted", f"{accepted}, {amount(self.adjusted_mw, 'MW')} each way"),
            ("cost", amount(self.cost, "per hour")),
            ("usage charges", amount(self.usage_charge, "per hour") + pool),
        ]
        if self.overload_cost:
            lines.append(
                ("overload cost", f"{amount(self.overload_cost)} for {amount(self.overload_mw, 'MW')}, on top")
            )
        if self.must_run is not None:
            lines.append(("must run", shorten(f"{et} {element}" for et, element in self.must_run) or "none"))
        return lines + self.verdict_lines()


@dataclass(frozen=True)
class _Award:
    """An auction's outcome with pandapower's verdict."""

    x: Floats
    check: Check
    binding: Binding
    split_mw: Floats
    """Shape (``auction.causes``, offers); without rows if relief is not bought for each transaction."""
    burden_price: Floats
    """rho, shape (overloads, transactions + 1)."""
    must_run: Bools | None


def run_adjustment_auction(
    net: pandapowerNet,
    *,
    relief_per_transaction: bool = True,
    separate_markets: bool = True,
    outages: OutageOption = None,
    overload_price: float | None = None,
    slack: Slack | None = None,
    find_must_run: bool = True,
    progress: bool = True,
) -> AuctionSummary:
    """Buy the cheapest adjustments from ``net.redispatch_bid`` that remove all overloads, paid as bid.

    It writes ``net.res_transaction``, whose ``usage_charge`` is what each transaction pays per hour, and further
    ``res_transaction_*`` tables. The net changes only with ``apply_transactions``. Without an overload, nothing
    is bought.

    Args:
        relief_per_transaction: buy for each transaction just the relief of its share of each overload (eq. 22).
            Of the splits that do so, the one with the least sum of squares is taken.
        separate_markets: the offers that belong to one transaction must balance each other (eq. 26).
        outages: as in ``find_congestion``. The result holds after each of them without further action.
        overload_price: makes the limits soft, at this price per MW and hour, as in ``run_redispatch``.
        slack: the reference of the relief for one transaction, which does not balance by itself: a bus or
            ``{bus: weight}``; by default the net's slacks.
        find_must_run: find the offers without which no relief exists. It takes further solves.
        progress: show a bar once the run takes more than a few seconds.

    Raises:
        InfeasibleError: the offers cannot remove all overloads under these rules; the message says why.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.transactions57()
        >>> round(pc.run_adjustment_auction(net).cost, 3)
        313.647
        >>> net.res_transaction_limit.usage_price.round(2).tolist()
        [35.02, 0.0, 47.05]
    """
    check_overload_price(overload_price)
    check_flag("relief_per_transaction", relief_per_transaction)
    check_flag("separate_markets", separate_markets)
    check_flag("find_must_run", find_must_run)
    rules = Rules(relief_per_transaction, separate_markets, overload_price)
    book = Book(study := Study(net, outages=outages, progress=progress))
    bids = bid_table(net)
    if (remedy := bids.et.isin(REMEDY_TYPES).values).any():
        study.note("Phase shifters and dclines take no part in the auction.")
    steps, price_rule = unit_offers(study, bids, study.model.schedule_mw, None)
    if price_rule == "cost curves":
        study.note("The net has no bids, so units offer their marginal cost at the schedule, both ways.")
    form = Formulation(study, steps, bids[~remedy], study.model.schedule_mw)
    before = check_as_scheduled(study)
    check_rows(book, over := before.overloads())
    auction = Auction(book, form, over, slack)
    award = _award(auction, rules, before, find_must_run)

    tables = _tables(auction, rules, before, award)
    offers, left = tables["res_transaction_unit"], tables["res_transaction_overload"]
    flows, adjustment_mw = tables["res_transaction_flow"], auction.adjustment @ award.x[form.accepted]
    needed = offers[offers.must_run.fillna(False)]
    summary = AuctionSummary(
        cost=float(offers.cost.sum()),
        usage_charge=float(tables["res_transaction"].usage_charge.sum()),
        pool_usage_charge=float(flows.usage_charge[flows.cause == "pool"].sum().round(9)),
        adjusted_mw=float(np.maximum(adjustment_mw, 0).sum()),
        n_offers=len(auction.units),
        n_accepted=int((np.abs(adjustment_mw) > 1e-6).sum()),
        must_run=None if award.must_run is None else tuple(zip(needed.et, needed.element.tolist(), strict=True)),
        n_overloads_before=len(over),
        overload_mw=float(left.overload_mw.sum()),
        overload_cost=float(left.overload_mw.sum() * (overload_price or 0.0)),
        **study.verdict(award.check, left.copy(), deciding=np.r_[over.branch, award.binding.branch]),
    )
    options, inputs = asdict(rules) | {"slack": slack}, (*TRANSACTION_INPUTS, *PRICE_INPUTS)
    study.store(STUDY, summary, tables, check=award.check, options=options, also_read=inputs)
    return summary


def _award(auction: Auction, rules: Rules, before: Check, find_must_run: bool) -> _Award:
    study, form, count = auction.study, auction.form, len(auction.units)
    split_mw, rho = np.zeros((0, count)), np.zeros(auction.share.shape)
    if not len(auction.over):
        none = np.arange(0)
        x, binding = np.zeros(form.problem.n_variables), Binding(none, none, none, np.zeros(0))
        return _Award(x, before, binding, split_mw, rho, np.zeros(count, bool) if find_must_run else None)
    model, solution = _solve(auction, rules, replace(rules, relief_per_transaction=False))
    if rules.relief_per_transaction:
        parts_mw = auction.split(solution)
        if parts_mw is None:
            model, solution = _solve(auction, rules, rules)
            parts_mw, duals = auction.even_split(solution.x[model.parts]), solution.duals[model.burden_rows]
            rho[auction.burdens[0], auction.causes[auction.burdens[1]]] = duals * (np.abs(duals) > ZERO_PRICE)
        split_mw = parts_mw.reshape(len(auction.causes), count)
    binding = solution.binding[0][np.argsort(-solution.binding[0].shadow_price, kind="stable")]
    check = study.check(form.unit_set_points(solution.x))
    check.confirm(model.limits.state(solution.x)[0], binding)
    needed = must_run(auction, rules) if find_must_run else None
    if find_must_run and needed is None:
        study.note("No offer is marked as must-run, as even all of them give no full relief.")
    return _Award(solution.x, check, binding, split_mw, rho, needed)


def _solve(auction: Auction, asked: Rules, rules: Rules) -> tuple[Model, Solution]:
    model = Model(auction, rules)
    try:
        return model, model.engine.solve()
    except Infeasible as failure:
        raise _explain(model, asked, failure) from None


def _explain(model: Model, rules: Rules, failure: Infeasible) -> Exception:
    """The error that names the rule which stands in the way, if one does."""
    auction, study = model.auction, model.auction.study
    if failure.x is not None:
        relaxed: dict[str, Any] = {}
        for name, demand in (
            ("relief_per_transaction", "removes just each transaction's share of each overload"),
            ("separate_markets", "keeps the offers of each transaction in balance"),
        ):
            if getattr(rules, name):
                relaxed[name] = False
                with suppress(Infeasible):
                    cost = Model(auction, replace(rules, **relaxed)).engine.solve().cost
                    left = overload_table(study.screen, dc_overloads(study.screen, *model.limits.state(failure.x)))
                    options = " and ".join(f"{key}=False" for key in relaxed)
                    return InfeasibleError(
                        f"No adjustment removes every overload and {demand}. With {options} the offers suffice,"
                        f" at a cost of {amount(cost)}. {SOFT_LIMITS_ADVICE}",
                        left,
                    )
    return study.diagnose(failure, model.problem, model.limits, what="adjustment", means=OFFERS)


def _tables(auction: Auction, rules: Rules, before: Check, award: _Award) -> dict[str, pd.DataFrame]:
    book, form, units = auction.book, auction.form, auction.study.grid.units
    move_mw = form.move_mw(award.x)
    adjustment_mw = (units.sign * move_mw)[auction.units]
    owned = np.flatnonzero(auction.party >= 0)
    owner = np.full(len(units), len(book))
    owner[auction.units[owned]] = book.owner[auction.party[owned]]
    party_mw = book.party_mw
    if rules.separate_markets:
        party_mw = party_mw + book.sign * sum_by(auction.party[owned], adjustment_mw[owned], len(party_mw))

    # Eq. 28: what is bought for each cause. Without eq. 22 that is a transaction's own offers.
    if len(award.split_mw):
        cause, offer = np.repeat(auction.causes, len(auction.units)), np.indices(award.split_mw.shape)[1].ravel()
        bought_mw = award.split_mw.ravel()
    else:
        offer = np.flatnonzero(adjustment_mw)
        cause = owner[auction.units[offer]] if rules.separate_markets else np.full(len(offer), len(book))
        bought_mw = adjustment_mw[offer]
    split = pd.DataFrame(units.labels(auction.units[offer]) | book.labels(cause) | {"injection_mw": bought_mw})
    bought = matrix(bought_mw, offer, cause, (len(auction.units), len(book) + 1))
    limits, flows, by_cause = _charges(auction, before, award, bought)

    rows = np.union1d(auction.units, np.flatnonzero(units.slack))
    needed = pd.array(np.zeros(len(units), bool), dtype="boolean")
    needed[auction.units] = pd.NA if award.must_run is None else award.must_run
    by_unit = {
        "transaction": book.labels(owner[rows])["transaction"],
        "cost": settle(form, award.x[None], Terms.of(form)).cost[0, rows],
        "must_run": needed[rows],
    }
    by_transaction = {name: values[:-1] for name, values in by_cause.items()}
    by_transaction["offer_payment"] = sum_by(owner[rows], by_unit["cost"], len(book) + 1)[:-1].round(9) + 0.0
    check = award.check
    left = auction.study.overloads_left(check, form.leeway(award.x, check.injection_mw), rules.overload_price, OFFERS)
    tables = shared_tables(
        book,
        before,
        check,
        np.maximum(party_mw, 0.0),
        by_transaction=by_transaction,
        units=rows,
        by_unit=by_unit,
        left=left,
    )
    return tables | {"res_transaction_limit": limits, "res_transaction_flow": flows, "res_transaction_split": split}


def _charges(
    auction: Auction, before: Check, award: _Award, bought: Any
) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, Floats]]:
    """Eq. 27-29 for each limit that was broken or now binds: the tables by limit and by flow, and the totals."""
    book, binding = auction.book, award.binding
    new = binding[~np.isin(binding.keys, auction.sides.keys)]
    sides = Sides.join([auction.sides, Sides(new.branch, new.outage, new.side)])
    check_rows(book, sides)

    def padded(values: Floats) -> Floats:
        return np.concatenate([values, np.zeros((len(new), *values.shape[1:]))])

    share, rho, overload_mw = padded(auction.share), padded(award.burden_price), padded(auction.over.overload_mw)
    mu = sum_by(pd.Index(sides.keys).get_indexer(binding.keys), binding.shadow_price, len(sides))
    burden_price = (rho * share).sum(axis=1)
    before_mw = book.flows(sides)
    after_mw = before_mw + auction.factors(sides) @ bought
    charge = (sides.side * (mu + burden_price))[:, None] * after_mw + 0.0
    first = before.flows(sides)
    columns = {
        "direction": sides.side,
        "p_before_mw": first.flow_mw,
        "p_mw": award.check.flows(sides).flow_mw,
        "limit_mw": first.limit_mw,
        "overload_before_mw": overload_mw,
        "shadow_price": mu,
        "burden_price": burden_price,
        "usage_price": mu + burden_price,
    }
    burden_mw = share * overload_mw[:, None]
    flows = cause_table(
        book, sides, p_before_mw=before_mw, p_mw=after_mw, burden_mw=burden_mw, burden_price=rho, usage_charge=charge
    )
    totals = {"burden_mw": burden_mw.sum(axis=0), "usage_charge": charge.sum(axis=0)}
    return pd.DataFrame(pair_columns(book.study.screen, sides) | columns), flows, totals
