"""Seeded random PyPSA networks, and PyPSA's own answers for them. PyPSA is imported late, as that takes seconds."""

import numpy as np
import pandas as pd


def blank(snapshots=range(3)):
    import pypsa

    network = pypsa.Network()
    network.set_snapshots(snapshots)
    return network


def two_towns():
    """Wind at 0 behind a line of 80 MW, gas at 50 beside loads of 60, 120 and 100 MW."""
    network = blank(pd.date_range("2030-01-13", periods=3, freq="h"))
    network.add("Bus", ["north", "south"], v_nom=220.0, x=[9.5, 11.5], y=[54.0, 48.25], country=["DK", "DE"])
    network.add("Line", "corridor", bus0="north", bus1="south", x=20.5, r=2.0, s_nom=100.0, s_max_pu=0.8)
    network.add("Generator", "Küste", bus="north", carrier="wind", p_nom=200.0, p_max_pu=[1.0, 0.75, 0.25])
    network.add("Generator", "gas", bus="south", carrier="gas", p_nom=150.0, marginal_cost=50.0)
    network.add("Load", "town", bus="south", p_set=[60.0, 120.0, 100.0])
    return network


def random_network(seed, *, coupled=True, shifts=False, changing_limits=False):
    """A meshed area of two voltages, an area that only links reach, and an island. Dear units keep it feasible."""
    rng = np.random.default_rng(seed)
    hours, steps = (1.0, 0.5, 2.0)[seed % 3], 6
    n = blank(pd.date_range("2030-01-01", periods=steps, freq=pd.Timedelta(hours=hours)))
    n.snapshot_weightings.loc[:, :] = hours
    buses = [f"bus {i}" for i in range(9)]
    held = rng.uniform(0.98, 1.04, 9) if seed % 2 else 1.0
    n.add("Bus", buses, v_nom=[380.0] * 3 + [110.0] * 6, x=rng.uniform(6, 14, 9), y=50.0, v_mag_pu_set=held)

    def over_time(names, low, high):
        return pd.DataFrame(rng.uniform(low, high, (steps, len(names))), n.snapshots, names)

    ends = np.array(buses)[[(0, 1), (1, 2), (2, 0), (3, 4), (4, 5), (6, 7), (5, 3)]]
    lines = [f"line {i}" for i in range(len(ends))]
    typed = np.arange(len(ends)) % 2 == 0
    n.add(
        "Line",
        lines,
        bus0=ends[:, 0],
        bus1=ends[:, 1],
        type=np.where(typed, "Al/St 240/40 2-bundle 220.0", ""),
        length=rng.uniform(20, 80, 7),
        x=np.where(typed, 0.0, rng.uniform(5, 20, 7)),
        num_parallel=rng.choice([1.0, 2.0, 1.5], 7),
        s_nom=rng.uniform(40, 120, 7),
        s_max_pu=over_time(lines, 0.5, 1.0) if changing_limits else rng.uniform(0.6, 1.0, 7),
        active=[True] * 6 + [seed % 2 == 0],
    )
    n.add(
        "Transformer",
        ["down", "up"],
        bus0=["bus 0", "bus 4"],
        bus1=["bus 3", "bus 1"],
        s_nom=rng.uniform(50, 150, 2),
        s_max_pu=0.9,
        x=rng.uniform(0.08, 0.15, 2),
        r=0.01,
        b=-0.002,
        tap_ratio=rng.uniform(0.9, 1.1, 2),
        tap_side=rng.integers(0, 2, 2),
        num_parallel=[2.0, 1.0],
        phase_shift=rng.uniform(-3, 3, 2) * shifts,
    )
    n.add(
        "Transformer",
        "typed",
        bus0="bus 2",
        bus1="bus 5",
        type="160 MVA 380/110 kV",
        tap_position=int(rng.integers(-5, 6)),
        num_parallel=1.0 + seed % 2,
    )
    n.add(
        "Link",
        ["both ways", "one way"],
        bus0=["bus 1", "bus 7"],
        bus1=["bus 6", "bus 4"],
        p_nom=rng.uniform(20, 60, 2),
        p_min_pu=[-0.8, 0.0],
        efficiency=[1.0, 0.9],
        marginal_cost=[0.0, rng.uniform(0, 2)],
    )
    loads = [f"load {i}" for i in range(9)]
    n.add("Load", loads, bus=buses, p_set=over_time(loads, 20, 70))
    n.add("Generator", [f"peak {i}" for i in range(9)], bus=buses, p_nom=100.0, marginal_cost=rng.uniform(150, 200, 9))
    plants, winds = ["coal 0", "coal 1", "coal 2"], ["wind 0", "wind 1"]
    ramps = {f"ramp_limit_{way}": rng.uniform(0.05, 0.2, 3) for way in ("up", "down") if coupled}
    n.add(
        "Generator",
        plants,
        bus=["bus 0", "bus 2", "bus 7"],
        carrier="coal",
        control=["PV", "Slack", "PQ"],
        p_nom=rng.uniform(100, 200, 3),
        p_min_pu=0.05,
        marginal_cost=over_time(plants, 20, 60),
        **ramps,
    )
    n.add("Generator", winds, bus=["bus 1", "bus 6"], carrier="wind", p_nom=150.0, p_max_pu=over_time(winds, 0, 1))
    n.add("Generator", "fixed", bus="bus 3", p_nom=20.0, p_set=rng.uniform(0, 15, steps), marginal_cost=7.0)
    n.add("Generator", "buyer", bus="bus 1", p_nom=30.0, sign=-1.0, marginal_cost=-25.0)
    if not coupled:  # PyPSA fails on an inactive generator beside ramps
        n.add("Generator", "retired", bus="bus 5", p_nom=500.0, active=False)
    else:
        start = rng.uniform(0, 20, 2)
        end = over_time(["pump", "battery"], 0, 1) * np.nan
        end.iloc[-1] = start if seed % 2 else np.nan
        n.add(
            "StorageUnit",
            ["pump", "battery"],
            bus=["bus 4", "bus 8"],
            p_nom=rng.uniform(20, 40, 2),
            p_min_pu=[-0.7, -1.0],
            max_hours=rng.uniform(1, 3, 2),
            efficiency_store=rng.uniform(0.8, 1, 2),
            efficiency_dispatch=rng.uniform(0.8, 1, 2),
            marginal_cost=[3.0, 0.0],
            state_of_charge_initial=start,
            state_of_charge_set=end,
        )
        if seed % 2 == 0:
            n.add("Store", "tank", bus="bus 6", e_nom=40.0, e_min_pu=0.1, e_initial=10.0, marginal_cost=1.0)
    return n


def optimum(network):
    """The cost of the period as PyPSA finds it. The network then holds its results."""
    network.remove("Line", network.lines.index[~network.lines.active])  # else it ties the angles at their ends
    status = network.optimize(io_api="direct", log_to_console=False, include_objective_constant=False)
    assert status[1] == "optimal"
    return network.objective
