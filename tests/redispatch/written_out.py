"""An oracle for curative moves and switching: one scipy model with the angles of every state, and random nets for it.

The model calls nothing of pp_congestion and has no distribution factors. It knows 110 kV nets of lines, ideal phase
shifters, switches, dclines and units without scaling.
"""

import copy
from collections import defaultdict
from itertools import combinations, pairwise
from types import SimpleNamespace

import numpy as np
import pandapower as pp
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array

import pp_congestion as pc
from tests.by_hand import INJECTS, SQRT3, given, listed_outages, rows_of
from tests.helpers import case

BIG_MW = 2000.0
STATE = {"line": "in_service", "trafo": "in_service", "switch": "closed"}


class Sum(dict):
    """A linear expression as {variable: coefficient}, with its constant under None."""

    def __add__(self, other):
        total = Sum(self)
        for key, value in other.items() if isinstance(other, Sum) else [(None, other)]:
            total[key] = total.get(key, 0.0) + value
        return total

    def __mul__(self, factor):
        return Sum({key: factor * value for key, value in self.items()})

    def __sub__(self, other):
        return self + other * -1

    __radd__, __rmul__ = __add__, __mul__


class Programme:
    def __init__(self):
        self.variables, self.rows = [], []

    def new(self, lower=-np.inf, upper=np.inf, whole=False):
        self.variables.append((lower, upper, whole))
        return Sum({len(self.variables) - 1: 1.0})

    def keep(self, value, lower=-np.inf, upper=np.inf):
        self.rows.append((Sum() + value, lower, upper))

    def minimise(self, objective):
        """The least value, or inf."""
        entries = [(v, i, k) for i, (row, _, _) in enumerate(self.rows) for k, v in row.items() if k is not None]
        value, row, column = zip(*entries, strict=True)
        sides = np.array([(low - row.get(None, 0), high - row.get(None, 0)) for row, low, high in self.rows])
        matrix = coo_array((value, (row, column)), shape=(len(self.rows), len(self.variables))).tocsr()
        cost = [objective.get(k, 0.0) for k in range(len(self.variables))]
        lower, upper, whole = np.array(self.variables, float).T
        limits, exact = LinearConstraint(matrix, *sides.T), {"mip_rel_gap": 1e-9}
        found = milp(cost, constraints=limits, bounds=Bounds(lower, upper), integrality=whole, options=exact)
        self.x = found.x
        return found.fun + objective.get(None, 0.0) if found.success else np.inf

    def value(self, expression):
        return sum(v * (1.0 if k is None else self.x[k]) for k, v in expression.items())


class WrittenOut:
    """`toggled` are the elements that have the other state than in the net."""

    def __init__(self, net, outages=(), *, pickup="slack"):
        names = (*STATE, *INJECTS, "dcline", "poly_cost", "pwl_cost", "redispatch_bid")
        self.rows = {name: rows_of(net[name]) if name in net else [] for name in names}
        self.buses, self.pickup, self.outages = net.bus.index.tolist(), pickup, listed_outages(net, outages)

    def edges(self, toggled, out=()):
        """The closed branches as {(et, element): row}."""
        rows = {(et, row.Index): row for et in STATE for row in self.rows[et]}
        closed = {key: row for key, row in rows.items() if getattr(row, STATE[key[0]]) != (key in toggled)}
        kinds = {"l": "line", "t": "trafo", "b": None}
        gone = {(kinds[row.et], row.element) for key, row in rows.items() if key[0] == "switch" and key not in closed}
        closed = {key: row for key, row in closed.items() if key[0] != "switch" or row.et == "b"}
        return {key: row for key, row in closed.items() if key not in gone and key not in out}

    @staticmethod
    def ends(et, row):
        names = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus"), "switch": ("bus", "element")}[et]
        return [getattr(row, name) for name in names]

    def parts(self, toggled, out=()):
        """For each supplied bus, a label of its island."""
        part = {bus: bus for bus in self.buses}
        for (et, _), row in self.edges(toggled, out).items():
            a, b = (part[bus] for bus in self.ends(et, row))
            part = {bus: a if own == b else own for bus, own in part.items()}
        fed = {part[row.bus] for row in self.rows["ext_grid"]}
        return {bus: own for bus, own in part.items() if own in fed}

    def splits(self, toggled, members):
        return len(self.parts(toggled, members)) < len(self.parts(toggled))

    def allows(self, toggled, radial=False):
        supplied, before = self.parts(toggled).keys(), self.edges(())
        added = [key for key in self.edges(toggled) if key not in before]
        if supplied != self.parts(()).keys() or (radial and not all(self.splits(toggled, [key]) for key in added)):
            return False
        watched = [members for members in self.outages.values() if not (radial and members[0] in added)]
        return not any(self.splits(toggled, members) and not self.splits((), members) for members in watched)

    def flows(self, lp, toggled, out, values):
        """Add one state, where the devices have these values. Returns (key, row, flow, rating) of its branches."""
        supplied, slacks = self.parts(toggled, out), {row.bus: row.va_degree for row in self.rows["ext_grid"]}
        angle = {bus: Sum() + np.radians(slacks[bus]) * 1e3 if bus in slacks else lp.new() for bus in supplied}
        surplus, flows = defaultdict(Sum), []
        for key, row in self.edges(toggled, out).items():
            a, b = self.ends(key[0], row)
            if a not in supplied:
                continue
            across = angle[a] - angle[b]  # in mrad
            if key[0] == "switch":
                flow = lp.new()
                lp.keep(across, 0, 0)
            elif key[0] == "line":
                flow = across * (110**2 / (row.x_ohm_per_km * row.length_km) / 1e3)
                flows.append((key, row, flow, SQRT3 * 110 * row.max_i_ka))
            else:
                shift = values[key] * (np.radians(row.tap_step_degree) * 1e3)
                flow = (across - shift) * (row.sn_mva / row.vk_percent / 10)
                flows.append((key, row, flow, row.sn_mva * row.df))
            surplus[a], surplus[b] = surplus[a] - flow, surplus[b] + flow
        for et, sign in INJECTS.items():
            for row in self.rows[et]:
                surplus[row.bus] += values[et, row.Index] * (sign * ((et, row.Index) not in out))
        for row in (row for row in self.rows["dcline"] if ("dcline", row.Index) not in out):
            sent, back, kept = lp.new(0), lp.new(0), 1 - row.loss_percent / 100
            forward = lp.new(0, 1, whole=bool(row.loss_percent))
            lp.keep(sent - back - values["dcline", row.Index], 0, 0)
            lp.keep(sent - forward * row.max_p_mw, upper=0)
            lp.keep(back + forward * row.max_p_mw, upper=row.max_p_mw)
            surplus[row.from_bus] += back * kept - sent + (forward - 1) * row.loss_mw
            surplus[row.to_bus] += sent * kept - back - forward * row.loss_mw
        for bus in supplied:
            lp.keep(surplus[bus], 0, 0)
        return flows

    def devices(self, toggled, at_cost):
        """Each with its value at the schedule, range, curative range, steps (direction, size, price) and curve."""
        found = {}
        for et in (*INJECTS, "dcline", "trafo"):
            for row in self.rows[et]:
                own = found[et, row.Index] = SimpleNamespace(row=row, whole=et == "trafo", curve=None)
                names = ("tap_pos", "tap_min", "tap_max") if own.whole else ("p_mw", "min_p_mw", "max_p_mw")
                defaults = 0.0, -row.max_p_mw if et == "dcline" else 0.0, BIG_MW
                own.value, own.low, own.high = (given(row, *each) for each in zip(names, defaults, strict=True))
                own.reach = given(row, "curative_steps" if own.whole else "curative_mw", 0.0)
                own.steps = [
                    (way, given(bid, "p_mw", BIG_MW), bid.price)
                    for bid in self.rows["redispatch_bid"]
                    for way, name in ((1, "up"), (-1, "down"))
                    if (bid.et, bid.element) == (et, row.Index) and bid.direction in (name, "both")
                ]
                if price := given(row, "shed_price", None):
                    own.steps.append((-1, own.value - sum(size for way, size, _ in own.steps if way < 0), price))
                if at_cost and not own.steps:
                    own.curve = self.curve(et, row.Index, own.low, own.high)
        lp = Programme()
        values = {key: lp.new() if key[0] == "ext_grid" else Sum() + own.value for key, own in found.items()}
        self.flows(lp, toggled, (), values)
        lp.minimise(Sum())
        for key, own in found.items():
            own.value = lp.value(values[key])
            own.low, own.high = min(own.low, own.value), max(own.high, own.value)
        return found

    def curve(self, et, element, low, high):
        """The corners (MW, cost). A parabola becomes 400 chords."""
        for row in self.rows["poly_cost"]:
            if (row.et, row.element) == (et, element):
                p_mw = np.linspace(low, high, 401 if row.cp2_eur_per_mw2 else 2)
                return p_mw, row.cp1_eur_per_mw * p_mw + row.cp2_eur_per_mw2 * p_mw**2
        for row in self.rows["pwl_cost"]:
            if (row.et, row.element) == (et, element):
                start, end, slope = np.array(row.points).T
                return np.r_[start[0], end], np.r_[0, np.cumsum((end - start) * slope)]
        return None

    @staticmethod
    def along(lp, curve, value):
        cost = lp.new()
        for (p, c), (q, d) in pairwise(zip(*curve, strict=True)):
            lp.keep(cost - (value - p) * ((d - c) / (q - p)), c)
        return cost

    def cost(self, toggled=(), *, curative=False, outage_probability=0.0, overload_price=None, price_rule=None):
        """The least cost with that of soft limits, or inf. Under `price_rule="cost"` the `move_price` is 0."""
        lp, devices, total, first = Programme(), self.devices(toggled, price_rule == "cost"), Sum(), {}
        overloads = defaultdict(lambda: lp.new(0, np.inf if overload_price else 0))

        def limit(stage, out, values):
            for key, row, flow, rating in self.flows(lp, toggled, out, values):
                percent = given(row, "max_loading_percent_nminus1", 100.0) if stage == "at once" else 100.0
                for side in (1, -1):
                    lp.keep(flow * side - overloads[stage, key], upper=rating * percent / 100)

        for key, own in devices.items():
            own.taken = [lp.new(0, size, own.whole) for _, size, _ in own.steps]
            first[key] = Sum() + own.value + sum(x * step[0] for x, step in zip(own.taken, own.steps, strict=True))
            total += sum(x * step[2] for x, step in zip(own.taken, own.steps, strict=True))
            if own.curve:
                first[key] = lp.new()
                own.paid = self.along(lp, own.curve, first[key])
                total += own.paid - np.interp(own.value, *own.curve)
            lp.keep(first[key], own.low, own.high)
        limit("intact", (), first)
        for name, out in self.outages.items():
            if self.splits(toggled, out) or not any(k[0] not in STATE or k in self.edges(toggled) for k in out):
                continue
            at_once = self.picked_up(lp, toggled, out, devices, first)
            limit("at once", out, at_once)
            if curative:
                values, paid = self.moves(lp, out, devices, at_once)
                limit("later", out, values)
                chance = outage_probability[name] if isinstance(outage_probability, dict) else outage_probability
                total += paid * chance
        return lp.minimise(total + sum(overloads.values()) * (overload_price or 0.0))

    def picked_up(self, lp, toggled, out, devices, first):
        values, part = {k: lp.new() if k[0] == "ext_grid" else v for k, v in first.items()}, self.parts(toggled, out)
        for lost in (key for key in out if key[0] in INJECTS and self.pickup == "capacity"):
            near = [k for k in devices if k[0] in ("gen", "ext_grid") and k not in out]
            near = [k for k in near if part[devices[k].row.bus] == part[devices[lost].row.bus]]
            capacity_mw = sum(devices[k].row.max_p_mw for k in near)
            for key in (k for k in near if k[0] == "gen"):
                values[key] += first[lost] * (INJECTS[lost[0]] * devices[key].row.max_p_mw / capacity_mw)
        return values

    def moves(self, lp, out, devices, at_once):
        """The values after the curative moves, and what is paid for them. No move leads (further) out of a range."""
        values, paid, counted = dict(at_once), Sum(), lp.new(0)
        for key, own in devices.items():
            is_free = key[0] in ("dcline", "trafo") and not own.steps and not own.curve
            if key in out or not own.reach or not (own.steps or own.curve or is_free):
                continue
            move = lp.new(-own.reach, own.reach, own.whole)
            values[key] = at_once[key] + move
            if own.steps:
                taken = [lp.new(0, whole=own.whole) for _ in own.steps]
                lp.keep(move - sum(x * step[0] for x, step in zip(taken, own.steps, strict=True)), 0, 0)
                for x, before, (_, size, price) in zip(taken, own.taken, own.steps, strict=True):
                    lp.keep(x + before, upper=size)
                    paid += x * price
            elif own.curve and len(own.curve[0]) == 2:
                paid += move * (np.diff(own.curve[1]) / np.diff(own.curve[0]))[0]
            elif own.curve:  # from the preventive set point, so only for outages that push no unit
                paid += self.along(lp, own.curve, values[key]) - own.paid
            is_pushed = any(k[0] not in STATE for k in out) or len(self.rows["ext_grid"]) > 1
            for side, end in ((1, own.high), (-1, own.low)):
                goes = lp.new(0 if is_pushed and key[0] in ("gen", "ext_grid") else 1, 1, whole=True)
                lp.keep(move * side - goes * own.reach, upper=0)
                lp.keep((values[key] - end) * side + goes * BIG_MW, upper=BIG_MW)
        lp.keep(counted - paid, 0)
        return values, counted

    def brute_force(self, candidates, most, *, prices=None, radial=False, **options):
        """The cost of each allowed set of at most so many candidates, with their prices."""
        costs, known = {}, {}
        for toggled in (each for count in range(most + 1) for each in combinations(candidates, count)):
            if self.allows(toggled, radial):
                if (edges := frozenset(self.edges(toggled))) not in known:
                    known[edges] = self.cost(toggled, **options)
                costs[frozenset(toggled)] = known[edges] + sum((prices or {}).get(key, 0.0) for key in toggled)
        return costs


def remedy_net(seed, *features):
    """A congested ring with chords and bids. Each of `features` adds what it names."""
    random, net = np.random.default_rng(seed), case("empty")
    uniform, size = random.uniform, 6
    net.user_pf_options = {"numba": False}
    pp.create_buses(net, size + 5, 110.0)
    ends = [(k, (k + 1) % size) for k in range(size)] + [random.choice(size, 2, replace=False) for _ in range(3)]
    loads, gens, slacks, idle = [*range(size)], [*random.choice(range(1, size), 4, replace=False)], [0], []
    if "coupler" in features:  # bus 6 is the second busbar of bus 2
        ends += [(6, 4), (6, 0)]
        loads.append(6)
    if "spur" in features:
        ends.append((3, 7))
        idle.append((7, 5))
        loads.append(7)
    if "island" in features:
        ends += [(8, 9), (9, 10), (10, 8)]
        idle.append((9, 1))
        loads, gens, slacks = [*loads, 9, 10], [*gens, 10], [0, 8]
    if "slacks" in features:
        slacks.append(int(np.setdiff1d(range(1, size), gens)[0]))
    if "open" in features:
        idle += [random.choice(size, 2, replace=False) for _ in range(2)]
    km = uniform(5, 40, len(ends + idle))
    pp.create_lines_from_parameters(net, *np.array(ends + idle).T, km, 0.04, 0.4, 5.0, 1.0)
    for k in range(len(ends), len(net.line)):
        if k % 2:
            net.line.loc[k, "in_service"] = False
        else:
            pp.create_switch(net, net.line.to_bus[k], k, "l", closed=False)
    if "coupler" in features:
        pp.create_switch(net, 2, 6, "b", closed=seed % 4 > 0)
        pp.create_switch(net, 1, 1, "l")
    pp.create_loads(net, loads, uniform(10, 30, len(loads)))
    total = net.load.p_mw.sum()
    for bus in slacks:
        pp.create_ext_grid(net, bus, min_p_mw=0.0 if len(slacks) == 1 else -total, max_p_mw=0.6 * total)
    top = total * uniform(0.35, 0.6, len(gens))
    pp.create_gens(net, gens, 0.8 * total / len(gens), min_p_mw=0.0, max_p_mw=top, controllable=True)
    if "shifter" in features:
        taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -3, "tap_max": 3, "tap_pos": 1, "tap_step_degree": 0.7}
        pp.create_transformer_from_parameters(net, 1, 4, 100, 110, 110, 0, 14, 0, 0, tap_changer_type="Ideal", **taps)
    if "dcline" in features or "losses" in features:
        loss = (3.0, 0.2) if "losses" in features else (0.0, 0.0)
        pp.create_dcline(net, 1, 3, uniform(1, 6), *loss, 1.0, 1.0, max_p_mw=15.0)
    if "storage" in features:
        pp.create_storage(net, 4, uniform(-4, 4), 50.0, min_p_mw=-10.0, max_p_mw=8.0)
    _rate(net, random)
    shares = 0.5 * random.dirichlet(np.ones(len(gens))) + 0.5 * (np.arange(len(gens)) == 0)
    net.gen["p_mw"] = np.minimum(0.85 * total * shares, top)
    _price(net, random, features)
    return net


def _rate(net, random):
    probe = copy.deepcopy(net)
    pp.rundcpp(probe)
    flow_mw = probe.res_line.p_from_mw.abs().fillna(0.0)
    net.line["max_i_ka"] = (1.2 * flow_mw + random.uniform(6, 22, len(flow_mw))) / (SQRT3 * 110)
    net.trafo["df"] = (1.2 * probe.res_trafo.p_hv_mw.abs() + 15) / 100
    for et in ("line", "trafo"):
        net[et]["max_loading_percent"], net[et]["max_loading_percent_nminus1"] = 100.0, 160.0


def _price(net, random, features):
    uniform = random.uniform
    for et in ("ext_grid", "gen", "storage"):
        net[et]["curative_mw"] = uniform(4, 20, len(net[et])) * (uniform(size=len(net[et])) < 0.85)
        for k, row in net[et].iterrows():
            if "pwl" in features:
                corners = np.linspace(row.min_p_mw, row.max_p_mw, 4)
                pp.create_pwl_cost(net, k, et, np.c_[corners[:-1], corners[1:], np.sort(uniform(10, 60, 3))].tolist())
            elif "linear" in features or "quadratic" in features:
                pp.create_poly_cost(net, k, et, uniform(10, 60), cp2_eur_per_mw2=0.1 * ("quadratic" in features))
            else:
                pc.create_bids(net, et, [k, k], ["up", "down"], [uniform(40, 70), uniform(5, 20)])
                if "steps" in features:
                    sizes = uniform(2, 12, 2)
                    pc.create_bids(net, et, [k, k], ["up", "down"], [uniform(20, 40), uniform(1, 5)], p_mw=sizes)
    if "shedding" in features:
        net.load["shed_price"], net.load["curative_mw"] = uniform(80, 200, len(net.load)), 6.0
        pc.create_bid(net, "load", 2, "down", 30.0, p_mw=3.0)
    net.dcline["curative_mw"], net.trafo["curative_steps"] = 8.0, 2.0
    for et in ("dcline", "trafo"):
        if len(net[et]) and uniform() < 0.6:
            pc.create_bid(net, et, 0, "both", uniform(1, 9))
