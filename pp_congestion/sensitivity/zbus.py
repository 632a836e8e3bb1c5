"""The bus impedance matrix sensitivity of Zhao (2019), eq. 5.20."""

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Complexes, Floats, Ints, matrix
from pp_congestion.grid.admittance import grid_admittances, solved_ends
from pp_congestion.grid.powerflow import PowerFlow
from pp_congestion.sensitivity.dc import BLOCK, DcModel, factorise, free_nodes


class ZbusFactors:
    """ZS(j-k, i) = Re(V_j / V_i * conj((Z_ji - Z_ki) y + Z_ji y_sh)), without ever forming Z.

    Args:
        voltages: a solved AC flow, or None for flat voltages (turned by the grid's phase shifts).
        shunts: whether Ybus holds line charging and bus shunts.
        weights: the reference, by node. One node gives the thesis's Z, with that node's row and column
            removed. Several return the current in these shares and hold their weighted voltage. An island
            without weights keeps its slacks.
        end: 0 takes the from end as the thesis's bus j, and 1 the to end. Flow is positive from 0 to 1.
    """

    def __init__(
        self,
        model: DcModel,
        *,
        voltages: PowerFlow | None = None,
        shunts: bool = True,
        weights: Floats | None = None,
        end: int = 0,
    ) -> None:
        grid = self.grid = model.grid
        admittances = grid_admittances(grid, shunts=shunts)
        flat = np.exp(-1j * model.angle_change(grid.incidence.T @ grid.branches.shift_mw))
        self._voltage = flat if voltages is None else _node_voltages(voltages, flat)
        weights = np.zeros(grid.n_nodes) if weights is None else weights
        reference = np.flatnonzero(weights)
        islands, column = np.unique(grid.island[reference], return_inverse=True)
        self._free = np.union1d(free_nodes(grid), np.flatnonzero(np.isin(grid.island, islands)))
        border = matrix((weights * flat)[reference], reference, column, (grid.n_nodes, len(islands)))[self._free]
        y_bus = admittances.bus[self._free][:, self._free]
        self._lu = factorise(sparse.block_array([[y_bus, border], [border.conj().T, None]]), "admittance matrix")
        self._border = len(islands)
        self._y_end = (1 - 2 * end) * admittances.ends[end][:, self._free]
        self._end_voltage = self._voltage[admittances.end_nodes[:, end]]

    def _solve(self, right: Complexes, trans: str = "N") -> Complexes:
        padded = np.concatenate([right, np.zeros((self._border, *right.shape[1:]))])
        return self._lu.solve(padded, trans)[: len(right)]

    def flow_change(self, injection_mw: Floats) -> Floats:
        """ZS x injection (eq. 5.19), for one vector."""
        voltage_change = self._solve(np.conj(injection_mw / self._voltage)[self._free])
        return (self._end_voltage * np.conj(self._y_end @ voltage_change)).real

    def rows(self, branches: Ints) -> Floats:
        """The ZS rows of the branches, shape (branches, nodes)."""
        rows = np.zeros((len(branches), self.grid.n_nodes))
        for start in range(0, len(branches), BLOCK):
            block = branches[start : start + BLOCK]
            current = self._solve(self._y_end[block].toarray().T, "T").T
            ratio = self._end_voltage[block, None] / self._voltage[self._free]
            rows[start : start + BLOCK, self._free] = (ratio * np.conj(current)).real
        return rows


def _node_voltages(flow: PowerFlow, flat: Complexes) -> Complexes:
    (live, at_ends, _), br, voltage = solved_ends(flow), flow.grid.branches, flat.copy()
    voltage[np.column_stack([br.from_node, br.to_node])[live]] = at_ends
    return voltage
