"""The misfit's Hessian in two parts: a cost on each cell of the control, and the rest."""

from __future__ import annotations

import numpy as np

from ..graph.arrays import Floats
from ..parallel.sharing import anywhere
from ..parallel.team import Member, collective
from .workspace import Workspace


class Costs(Member):
    """Products with the Hessian at the workspace's last evaluated state, without stored states."""

    def __init__(self, work: Workspace) -> None:
        super().__init__(work.team)
        self._work = work

    @collective()
    def masses(self) -> Floats | None:
        """The second derivative by each cell's own value; None unless it is a cost in each cell.

        A cost has no derivative by other cells or by a state, and is not zero everywhere.
        """
        work, own = self._work, self._work.model.forward.control_slice
        if own is None:
            return None
        self._hessian = work.model.misfit.hessian(work.state)
        block = np.zeros((2, len(work.state)))
        sample = np.random.default_rng(self.comm.rank).uniform(0.5, 1.5, own.stop - own.start)
        block[0, own], block[1, own] = 1.0, sample
        images = self._hessian(block)
        self._masses = np.array(images[0, own])
        images[1, own] -= self._masses * sample
        images[1, own] *= np.abs(images[1, own]) > 1e-12 * self._masses
        if anywhere(self.comm, images[1].any() or (self._masses < 0).any()):
            return None
        return work.gather(self._masses) if anywhere(self.comm, self._masses.any()) else None

    @collective(cells=np.float64)
    def product(self, direction: Floats) -> Floats:
        """The rest of the Hessian, as of the last `masses`, times a direction: two solves."""
        work = self._work
        with work.phase("pde"):
            step = work.model.forward.tangent(direction)
        with work.phase("misfit"):
            load = self._hessian(step[None])[0]
            load[work.model.forward.control_slice] = 0.0
        return work.pull_back(load)
