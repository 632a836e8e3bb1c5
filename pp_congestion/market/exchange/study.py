"""The flow-based domain of a net as result tables."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats
from pp_congestion.errors import InputError, shorten
from pp_congestion.grid.curves import COST_INPUTS
from pp_congestion.grid.outages import OutageOption
from pp_congestion.grid.select import BranchList
from pp_congestion.market.exchange.clearing import Coupler, conflict_error, row_columns
from pp_congestion.market.exchange.domain import Domain
from pp_congestion.market.exchange.extent import Positions, stored_rows
from pp_congestion.market.exchange.options import FRM, MIN_RAM, THRESHOLD, Exchange, Share, ShiftKeys
from pp_congestion.market.formulation import Market
from pp_congestion.market.zonal import ZoneOption, read_zones
from pp_congestion.redispatch.dclines import Links
from pp_congestion.study.context import Study, check_overload_price
from pp_congestion.study.summary import Lines, Summary, amount, counted, not_checked


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DomainSummary(Summary):
    """What ``flow_based_domain`` found.

    Attributes:
        n_rows: the rows of the domain, each a branch, a state and a direction. ``n_stored`` are in ``res_domain``.
        n_critical: the branches that have a row.
        n_presolved: the stored rows that are not shown never to bind. With ``exact``, each of them can.
        n_lifted: the stored rows whose RAM ``min_ram`` raises, so that the market may overload them.
        zones: ``net.res_domain_zone``.
        confirmed: ``rundcpp`` gives the flows of the base case.
    """

    title: ClassVar[str] = "Flow-based domain"
    n_rows: int
    n_stored: int
    n_critical: int
    n_presolved: int
    n_lifted: int
    n_outages: int
    exact: bool
    confirmed: bool
    zones: pd.DataFrame = field(repr=False)

    def lines(self) -> Lines:
        states = f", intact and after {counted(self.n_outages, 'outage')}" * bool(self.n_outages)
        stored = f"; {self.n_stored:,} are stored" * (self.n_stored < self.n_rows)
        ranges = [
            f"{zone.hub}: {amount(zone.min_net_position_mw)} to {amount(zone.max_net_position_mw, 'MW')}".replace(
                "n/a", "any"
            )
            for zone in self.zones.itertuples()
        ]
        critical = counted(self.n_critical, "critical branch", "critical branches")
        return [
            ("rows", f"{self.n_rows:,} on {critical}{states}{stored}"),
            ("can bind", f"{'' if self.exact else 'at most '}{self.n_presolved:,}{' of those stored' * bool(stored)}"),
            (
                "raised by min_ram",
                counted(self.n_lifted, "stored row" if stored else "row")
                + ", which the market may overload" * bool(self.n_lifted),
            ),
            ("net positions", "; ".join(ranges[:6]) + "; see net.res_domain_zone" * (len(ranges) > 6)),
            ("base case", "confirmed by rundcpp" if self.confirmed else "rundcpp's flows differ"),
            *self.reservations.items(),
            *not_checked("dc"),
        ]


def flow_based_domain(
    net: pandapowerNet,
    *,
    zones: ZoneOption = None,
    outages: OutageOption = None,
    shift_keys: ShiftKeys = "capacity",
    frm: Share = FRM,
    min_ram: Share | None = MIN_RAM,
    threshold: float = THRESHOLD,
    critical: BranchList | None = None,
    base_case: str = "schedule",
    overload_price: float | None = None,
    progress: bool = True,
) -> DomainSummary:
    """Work out the net positions that flow-based market coupling allows: ``PTDF x net positions <= RAM``.

    It writes ``net.res_domain``, with a row for each critical branch, state and direction, and the PTDFs from each hub
    to the slack under the same index in ``res_domain_ptdf``. Flows are in MW and signed by the row's ``direction``,
    where +1 is from the branch's from or hv end. ``res_domain_zone`` has each zone's least and greatest net position,
    which is positive when it exports. ``clear_market(pricing="flow_based")`` takes the same options.

    Args:
        zones, outages: as in ``clear_market``.
        shift_keys: where a change of a zone's net position enters: by the ``"capacity"`` of its controllable
            generators, by their ``"output"`` in the base case, ``"flat"`` over its buses, or by the weights in a
            column of ``net.bus`` or in ``{bus: weight}``.
        frm: the reliability margin, as a share of each branch's limit. One number; a column of the branch tables; or
            ``{branch: share}``, with keys such as ``("line", 3)``, ``"trafo"``, and None for the others.
        min_ram: the least RAM, as a share of the limit, in the same forms. None is no floor, so a RAM can be negative.
        threshold: a branch within a zone is critical in a state if an exchange between two hubs changes its flow by at
            least this share. Branches between zones always are.
        critical: the critical branches, in place of that rule.
        base_case: the forecast of the flows: the net's ``"schedule"``, or its ``"uniform"`` or ``"nodal"`` market.
        overload_price: makes the limits of a nodal base case soft, as in ``clear_market``.
        progress: show a bar once the run takes more than a few seconds.

    Raises:
        InputError: a bus has no zone, or there is only one.
        InfeasibleError: the domain is empty. The message names the rows, and its ``overloads`` lists them.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.clusters118()
        >>> summary = pc.flow_based_domain(net, zones="zone", min_ram=0.2)
        >>> bool((net.res_domain.ram_mw >= 0.2 * net.res_domain.fmax_mw).all()), summary.confirmed
        (True, True)
    """
    options = Exchange(shift_keys, frm, min_ram, threshold, critical, base_case)
    check_overload_price(overload_price)
    study = Study(net, outages=outages, progress=progress)
    zoning = read_zones(net, study.grid, zones)
    coupler = Coupler(study, zoning, "flow_based", options)
    if coupler.hubs.n_zones < 2:
        raise InputError(f"a domain needs at least two zones, but every bus is in {shorten(coupler.hubs.zone)}")
    base = None if base_case == "schedule" else coupler.base(Market(study), overload_price)
    domain = coupler.domain(study, base)
    positions = Positions(domain, _link_range_mw(study, domain))
    if (extent := positions.extent()) is None:
        raise conflict_error("The flow-based domain is empty.", domain, positions.conflict(), soft=False)
    rows, count = stored_rows(domain, extent.limiting)
    presolved, exact = positions.can_bind(rows, extent.range_mw, complete=count == len(rows))
    if count > len(rows):
        study.note(
            "net.res_domain has only the rows of the intact grid, for each branch and direction the outage with the"
            " highest F0, and the rows that limit a net position. The ranges and the market use all rows."
        )
    if not np.isfinite(extent.range_mw).all():
        study.note("No critical branch limits some net positions; their range is NaN in net.res_domain_zone.")

    hubs, check = domain.hubs, study.check(base.market.set_points(base.p_mw) if base else None)
    check.confirm(domain.flow_mw, rows[rows.outage >= 0][np.argsort(-rows.fref_mw[rows.outage >= 0])[:2]])
    by_hub = {"hub": hubs.names, "zone": np.r_[hubs.zone.astype(object), [None] * len(hubs.ends)]}
    by_hub |= {"island": hubs.island, "net_position_mw": domain.base_mw + 0.0}
    by_hub |= {"min_net_position_mw": extent.range_mw[0] + 0.0, "max_net_position_mw": extent.range_mw[1] + 0.0}
    tables = {
        "res_domain": pd.DataFrame(row_columns(domain, rows) | {"presolved": presolved}),
        "res_domain_ptdf": pd.DataFrame(rows.ptdf + 0.0, columns=[f"ptdf_{name}" for name in hubs.names]),
        "res_domain_zone": pd.DataFrame(by_hub).infer_objects(),
    }
    verdict = study.verdict(check, check.table(check.overloads()[:0]), deciding=np.unique(extent.limiting.branch))
    summary = DomainSummary(
        n_rows=count,
        n_stored=len(rows),
        n_critical=len(np.unique(rows.branch)),
        n_presolved=int(presolved.sum()),
        n_lifted=int((rows.amr_mw > 1e-9).sum()),
        n_outages=len(study.screen.screened),
        exact=exact,
        confirmed=check.confirmed,
        zones=tables["res_domain_zone"].copy(),
        reservations=verdict["reservations"],
        notes=verdict["notes"],
    )
    used = options.recorded("flow_based") | {"overload_price": overload_price, "is_partial": count > len(rows)}
    also_read = [*zoning.also_read, *options.also_read(), *(COST_INPUTS if base else ())]
    study.store("domain", summary, tables, check=check, options=used, also_read=also_read)
    return summary


def _link_range_mw(study: Study, domain: Domain) -> Floats:
    """By how much the injection at the from end of each dcline between zones can fall and rise from the base case."""
    sending = domain.hubs.ends[::2]
    if not len(sending):
        return np.zeros((2, 0))
    links = Links(study, study.grid.units.element[sending])
    p_mw, lowest, highest = links.ranges(study.model.schedule_mw)
    moved_mw = (domain.unit_injection_mw - study.model.unit_injection_mw)[sending]
    return (p_mw - np.array([highest, lowest]) - moved_mw) * links.controllable()
