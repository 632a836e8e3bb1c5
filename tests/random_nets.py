"""Seeded random meshed nets, for properties that must hold on any grid."""

import copy

import numpy as np
import pandapower as pp
from hypothesis import Phase, settings, strategies

from tests.helpers import case

seeds = strategies.integers(0, 10_000)
quick = settings(
    max_examples=8, deadline=None, derandomize=True, database=None, phases=[Phase.explicit, Phase.generate]
)


def random_net(seed, *, n_buses=9, n_gens=5):
    """A congested ring with chords, with distinct linear costs. Some redispatch always relieves it.

    The ratings admit another random dispatch, and the schedule puts the same load on other units.
    """
    random = np.random.default_rng(seed)
    net = case("empty")
    buses = pp.create_buses(net, n_buses, 110.0)
    chords = [random.choice(n_buses, 2, replace=False) for _ in range(n_buses // 2)]
    ends = np.vstack([np.column_stack([buses, np.roll(buses, -1)]), chords])
    pp.create_lines_from_parameters(net, *ends.T, random.uniform(5, 40, len(ends)), 0.04, 0.4, 5.0, 1.0)
    pp.create_loads(net, buses, random.uniform(5, 30, n_buses))
    total = net.load.p_mw.sum()
    sites = random.choice(n_buses, n_gens + 1, replace=False)
    pp.create_ext_grid(net, sites[0], min_p_mw=0.0, max_p_mw=total)
    pp.create_gens(net, sites[1:], total * random.dirichlet(np.full(n_gens + 1, 9))[1:], min_p_mw=0.0, max_p_mw=total)
    pp.create_poly_cost(net, 0, "ext_grid", random.uniform(10, 60))
    pp.create_poly_costs(net, net.gen.index, "gen", random.uniform(10, 60, n_gens))

    probe = copy.deepcopy(net)
    pp.rundcpp(probe)
    net.line["max_i_ka"] = 1.1 * probe.res_line.i_ka + 0.03
    shares = random.dirichlet(np.ones(n_gens + 1)) * 0.3
    shares[1 + random.integers(n_gens)] += 0.7
    net.gen["p_mw"] = total * shares[1:]
    return net
