"""The simultaneous feasibility test of the rights that are held."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats, Ints
from pp_congestion.errors import check_number
from pp_congestion.grid.columns import refuse
from pp_congestion.grid.model import Grid
from pp_congestion.grid.outages import OutageOption, Outages
from pp_congestion.grid.powerflow import run_flow
from pp_congestion.grid.select import as_list
from pp_congestion.hedges.limits import Loads, Paths, RightLimits
from pp_congestion.hedges.tables import read_table
from pp_congestion.optimize.limits import Sides
from pp_congestion.sensitivity.outages import OutageFactors
from pp_congestion.study.context import Study
from pp_congestion.study.findings import mention_findings
from pp_congestion.study.overloads import overload_table
from pp_congestion.study.reservations import Points, worst_sentences
from pp_congestion.study.summary import Lines, Summary, counted, describe_overloads

HELD_TABLES = ("ftr", "flowgate_right")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RightsSummary(Summary):
    """Whether rights fit the grid together.

    Attributes:
        feasible: no limit is passed, whichever options are used.
        confirmed: ``rundcpp`` gives the predicted flows on the most critical limits.
        overloads: the limits passed, with the columns of ``net.res_congestion``.
        n_outages: the outages screened.
    """

    title: ClassVar[str] = "Simultaneous feasibility"
    feasible: bool
    confirmed: bool
    overloads: pd.DataFrame = field(repr=False)
    n_outages: int

    def lines(self) -> Lines:
        verdict = "feasible" if self.feasible else f"NOT feasible: {counted(len(self.overloads), 'limit')} passed"
        lines = self.worded(verdict, ", confirmed by rundcpp" if self.confirmed else "; rundcpp's flows differ")
        if len(self.overloads):
            lines.insert(1, ("oversold", describe_overloads(self.overloads)))
        return lines + ([("outages", f"{self.n_outages:,} screened")] if self.n_outages else [])


def check_rights(
    net: pandapowerNet, *, outages: OutageOption = None, capacity_share: float = 1.0, progress: bool = True
) -> RightsSummary:
    """Test whether ``net.ftr`` and ``net.flowgate_right`` fit the grid at once, and write ``net.res_right_overload``.

    The rights' MW flow alone, without the net's loads and generation. Rights that pass are funded by the rent of
    any nodal market on the same grid with the same outages.

    Args:
        outages: as in ``find_congestion``. Those that flowgate rights name are added.
        capacity_share: the part of each limit that rights may take.
        progress: show a bar once the run takes more than a few seconds.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14_market()
        >>> _ = pc.create_ftr(net, 0, 1, 80.0)
        >>> pc.check_rights(net).feasible
        False
        >>> net.res_right_overload[["et", "element", "p_mw", "limit_mw"]].round(1)
             et  element  p_mw  limit_mw
        0  line        0  67.0      60.0
    """
    book = Book(net, ("ftr",), outages, capacity_share, progress)
    summary = RightsSummary(**book.verdict(book.p_mw))
    tables = {"res_right_overload": summary.overloads.copy()}
    book.study.store("rights", summary, tables, options={"capacity_share": capacity_share}, also_read=HELD_TABLES)
    return summary


class Book:
    """The paths of some tables, one table after the other, and the flowgate rights, under a grid's limits."""

    def __init__(
        self, net: pandapowerNet, tables: tuple[str, ...], outages: OutageOption, capacity_share: float, progress: bool
    ) -> None:
        check_number("capacity_share", capacity_share, least=1e-6, most=1.0)
        self.tables = {name: read_table(net, name) for name in tables}
        gates = read_table(net, "flowgate_right")
        rules = outages if isinstance(outages, Outages) else Outages([] if outages is None else outages)
        named = list(gates[["outage_et", "outage_element"]].dropna().itertuples(index=False, name=None))
        rules = replace(rules, elements=as_list(rules.elements, "outages") + named)
        self.study = study = Study(net, outages=rules, progress=progress)
        paths = Paths.join([_paths(net, study.grid, name, table) for name, table in self.tables.items()])
        self.p_mw: Floats = np.concatenate([table.p_mw for table in self.tables.values()])

        sides = read_sides(study.screen, gates)
        # A dead branch has no shadow price, and neither has a limit after an outage that no market enforces.
        live = (sides.branch >= 0) & np.append(study.outages.screened, True)[sides.outage]
        reserved = Loads(sides.branch, sides.outage, sides.side, gates.p_mw.to_numpy())[live]
        self.limits = RightLimits(study.screen, paths, reserved, capacity_share)
        if not live.all():
            study.note(
                f"{counted((~live).sum(), 'flowgate right')} on a dead branch, or after an outage that is not"
                " screened, can earn nothing and take no capacity."
            )
        if not study.model.one_slack_each:
            study.note("Several slacks hold their angles in one island, so feasible rights may lack funding.")
        if any(len(trip.units) for trip in study.outages.trips.values()):
            study.note("Rights do not trip with a unit, so limits that bind after its outage may lack funding.")

    def overload_table(self, loads: Loads) -> pd.DataFrame:
        """Loads in the form of ``net.res_congestion``."""
        return overload_table(self.study.screen, self.limits.as_flows(loads))

    def verdict(self, p_mw: Floats, binding: Loads | None = None) -> dict[str, Any]:
        """The fields of a ``RightsSummary`` when the paths carry ``p_mw``."""
        limits = self.limits
        over = limits.overloads(p_mw)
        worst_first = over[np.argsort(-over.load_mw / limits.limit_mw(over), kind="stable")]
        ranked = Loads.join([worst_first, binding or Loads.none(), limits.most_loaded(p_mw)])
        # The model is exact, so a spot check will do: the most critical limit intact, and that after an outage.
        critical = ranked[np.unique(ranked.outage >= 0, return_index=True)[1]]
        study, deciding = self.study, np.r_[over.branch, (binding or Loads.none()).branch]
        mention_findings(study, deciding, flow_mw=(flow_mw := limits.largest_mw(p_mw)), from_schedule=False)
        doubts = study.doubts(Points.of(study.net, study.grid, flow_mw, study.model.unit_injection_mw))
        return {
            # The rights flow alone, so the units' ranges and supply have no bearing on them.
            "reservations": worst_sentences(
                [{k: d for k, d in doubts.items() if k not in ("out_of_range", "unsupplied")}]
            ),
            "feasible": not len(over),
            "confirmed": all(self._replay(p_mw, critical[[row]]) for row in range(len(critical))),
            "overloads": self.overload_table(over),
            "n_outages": len(self.study.screen.screened),
            "notes": tuple(self.study.notes),
        }

    def _replay(self, p_mw: Floats, limit: Loads) -> bool:
        """Whether ``rundcpp`` finds this load when the obligations, and the options that add to it, are injected."""
        study, limits = self.study, self.limits
        grid, outage = study.grid, int(limit.outage[0])
        used_mw = np.where(limits.paths.option & (limits.rows(limit)[0] <= 0), 0.0, p_mw)
        work = study.state(outage).net(study.net, study.model.unit_injection_mw)
        before_mw = run_flow(work, grid).p_mw[limit.branch[0]]
        ends = pd.concat([table[["source_bus", "sink_bus"]] for table in self.tables.values()]).to_numpy()
        at_bus = pd.Series(np.outer(used_mw, [1, -1]).ravel()).groupby(ends.ravel()).sum()
        if len(at_bus):
            pp.create_sgens(work, at_bus.index, at_bus.to_numpy())
        added_mw = limit.side[0] * (run_flow(work, grid).p_mw[limit.branch[0]] - before_mw)
        return bool(np.isclose(added_mw + limits.fixed_mw(limit)[0], limit.load_mw[0], rtol=1e-6, atol=1e-6))


def read_sides(factors: OutageFactors, table: pd.DataFrame) -> Sides:
    """The limits that a table names. A dead branch is -1; every outage named must be one of ``factors``."""
    named = table.outage_et.notna().to_numpy()
    outage = np.full(len(table), -1)
    outage[named] = factors.outages.labels.find(table.outage_et[named].to_numpy(object), table.outage_element[named])
    branch = factors.model.grid.branches.find(table.et.to_numpy(object), table.element)
    return Sides(branch, outage, table.direction.to_numpy(np.int64))


def end_nodes(grid: Grid, table: pd.DataFrame) -> tuple[Ints, Ints]:
    """The nodes of the rights' sources and sinks; -1 where a bus is dead."""
    source, sink = (grid.bus_node[pd.Index(grid.bus).get_indexer(table[end])] for end in ("source_bus", "sink_bus"))
    return source, sink


def _paths(net: pandapowerNet, grid: Grid, name: str, table: pd.DataFrame) -> Paths:
    source, sink = end_nodes(grid, table)
    refuse(net, name, source < 0, "source_bus", "is out of service or unsupplied")
    refuse(net, name, sink < 0, "sink_bus", "is out of service or unsupplied")
    refuse(net, name, grid.island[source] != grid.island[sink], "sink_bus", "lies in another island than the source")
    return Paths(source, sink, table.kind.to_numpy() == "option")
