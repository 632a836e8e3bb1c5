"""Proportional sharing: at each node, power leaves in the mix in which it arrived."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_congestion.arrays import Floats, Ints, matrix, sum_by
from pp_congestion.grid.model import Grid

_LEAK = 1e-12
"""Keeps the system regular where a phase shifter drives power round a loop that nothing else touches."""


def trace(grid: Grid, flow_mw: Floats, drawn_mw: Floats, branches: Ints) -> Floats:
    """The MW of each branch's flow that end in one MW drawn at each node, shape (branches, nodes).

    ``drawn_mw`` is what is known to be drawn at each node; any other surplus there counts as drawn too.
    With the flows negated and generation as ``drawn_mw``, it traces to the sources instead. It solves one
    sparse system and needs no order of the nodes, so flows may circulate.
    """
    br, n, size = grid.branches, grid.n_nodes, np.abs(flow_mw) * grid.branches.is_path
    branches = br.host[branches]
    sending, receiving = np.where(flow_mw > 0, [br.from_node, br.to_node], [br.to_node, br.from_node])
    through = np.maximum(sum_by(sending, size, n) + drawn_mw, sum_by(receiving, size, n))
    per_mw = np.divide(1 - _LEAK, through, out=np.zeros(n), where=through > 1e-9)
    passed_on = matrix(size * per_mw[sending], receiving, sending, (n, n))
    arriving = matrix(size[branches], receiving[branches], np.arange(len(branches)), (n, len(branches)))
    return splu(sparse.csc_array(sparse.eye_array(n) - passed_on)).solve(arriving.toarray()).T * per_mw
