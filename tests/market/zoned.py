"""Nets with zones, and their flow-based domain written out with pandapower alone."""

import copy
import json
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

from tests.helpers import case, solved, without
from tests.pglib import pglib_case

REFERENCE = json.loads((Path(__file__).parents[1] / "data" / "flow_based.json").read_text())


def ring4():
    given, net = REFERENCE["ring4"]["net"], case("empty")
    pp.create_buses(net, 4, 100.0, zone=given["bus_zone"])
    for _, _, start, end, x_ohm, limit_mw in given["branches"]:
        pp.create_line_from_parameters(net, start, end, 1.0, 0.0, x_ohm, 0.0, limit_mw / (np.sqrt(3) * 100))
    for et, _, bus, low, high, p_mw, price in given["units"]:
        own = {"p_mw": p_mw} if et == "gen" else {}
        index = getattr(pp, f"create_{et}")(net, bus, min_p_mw=low, max_p_mw=high, **own)
        pp.create_poly_cost(net, index, et, price)
    for bus, p_mw in given["load_mw_by_bus"].items():
        pp.create_load(net, int(bus), p_mw)
    return net


def case118():
    net, number = pglib_case("case118_ieee"), np.arange(1, 119)
    in_a, in_b = (number <= 32) | np.isin(number, [113, 114, 115, 117]), (number <= 69) | (number == 116)
    net.bus["zone"] = np.select([in_a, in_b], ["A", "B"], "C")
    buses = [net[row.et].bus.at[row.element] for row in net.poly_cost.itertuples()]
    net.poly_cost["cp1_eur_per_mw"] *= net.bus.zone[buses].map({"A": 1, "B": 2, "C": 1.5}).to_numpy()
    given = REFERENCE["case118"]["base_gen_p_mw_others_0"]
    net.gen["p_mw"] = [given.get(str(gen), 0.0) for gen in net.gen.index]
    return net


def reference_case(name):
    return {"ring4": ring4, "case118": case118}[name](), [tuple(each) for each in REFERENCE[name]["outages"]]


def in_three_zones(net):
    net.bus["zone"] = np.array(list("ABC"))[np.arange(len(net.bus)) * 3 // len(net.bus)]
    return net


def flat_domain(net, outages, frm, min_ram, threshold):
    """Each row of lines as {(line, outage, direction): (fref, ram, PTDFs against the last zone)}, with flat keys."""
    zones, base = sorted(set(net.bus.zone)), solved(net)
    position = -base.res_bus.p_mw.groupby(net.bus.zone).sum()[zones].to_numpy()
    rows = {}
    for outage in [None, *outages]:

        def line_mw(work, outage=outage):
            return (without(work, outage) if outage else solved(work)).res_line.p_from_mw

        fref, shifted = line_mw(net), []
        for zone in zones:
            work, buses = copy.deepcopy(net), net.bus.index[net.bus.zone == zone]
            pp.create_sgens(work, buses, 1 / len(buses))
            shifted.append(line_mw(work) - fref)
        ptdf = pd.concat(shifted, axis=1)
        limit = base.res_line.p_from_mw.abs() / base.res_line.loading_percent * 100
        for line in net.line.itertuples():
            own, fmax = ptdf.loc[line.Index].to_numpy(), limit[line.Index]
            is_tie = net.bus.zone[line.from_bus] != net.bus.zone[line.to_bus]
            for way in (1, -1) if outage != ("line", line.Index) and (is_tie or np.ptp(own) >= threshold) else ():
                ram = (1 - frm) * fmax - way * (fref[line.Index] - own @ position)
                ram = ram if min_ram is None else max(ram, min_ram * fmax)
                rows[line.Index, outage, way] = (way * fref[line.Index], ram, *(way * (own - own[-1])))
    return rows


def as_rows(net):
    """The same from the result tables."""
    table, ptdf = net.res_domain, net.res_domain_ptdf.sort_index(axis=1).to_numpy()
    return {
        (row.element, None if pd.isna(row.outage_et) else (row.outage_et, row.outage_element), row.direction): (
            row.fref_mw,
            row.ram_mw,
            *(own - own[-1]),
        )
        for row, own in zip(table.itertuples(), ptdf, strict=True)
    }
