"""Approximate factors that learn from the steps taken with them."""

import numpy as np

from pp_congestion.arrays import Floats, Ints
from pp_congestion.sensitivity.dc import DcModel, Factors


class SecantFactors:
    """Factors that give the DC flow for every combination of the injections learnt, and are otherwise unchanged.

    The DC flow is linear, so repeating solve and ``learn`` ends after finitely many steps, however poor the
    factors are. Without it, the correction can circle for ever.
    """

    def __init__(self, factors: Factors, model: DcModel) -> None:
        self._factors, self._model = factors, model
        self._directions = np.zeros((model.grid.n_nodes, 0))  # orthonormal
        self._errors = np.zeros((len(model.flow_mw), 0))

    def learn(self, injection_mw: Floats) -> None:
        """Correct the factors along one change of the injections."""
        new = injection_mw
        for _ in range(2):  # the second pass removes the rounding errors of the first
            new = new - self._directions @ (self._directions.T @ new)
        if (size := np.linalg.norm(new)) > 1e-9 * np.linalg.norm(injection_mw):
            new /= size
            self._directions = np.column_stack([self._directions, new])
            error = self._model.flow_change(new) - self._factors.flow_change(new)
            self._errors = np.column_stack([self._errors, error])

    def flow_change(self, injection_mw: Floats) -> Floats:
        """The change of every flow."""
        return self._factors.flow_change(injection_mw) + self._errors @ (self._directions.T @ injection_mw)

    def rows(self, branches: Ints) -> Floats:
        """The rows of the corrected factors, shape (branches, nodes)."""
        return self._factors.rows(branches) + self._errors[branches] @ self._directions.T
