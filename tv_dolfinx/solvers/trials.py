"""The distributed half of Newton's method: trial states, and the quadratic model at the last."""

from __future__ import annotations

import numpy as np

from ..errors import InputError, MisfitError, SolverError
from ..graph.arrays import Floats, Ints
from ..parallel.products import dot_products
from ..parallel.sharing import total
from ..parallel.team import Member, collective
from .workspace import Evaluation, Workspace

# Steps are taken from an exact gradient and checked against J, so an iterative KSP may stop here.
_ROUGHNESS = 1e-4


class Trials(Member):
    """Moves the workspace from one linearisation to the next.

    Attributes:
        failure: Why the last attempt that failed had no state or no misfit. The method clears it.
    """

    def __init__(self, work: Workspace) -> None:
        super().__init__(work.team)
        self._work, self.failure = work, ""

    @collective(cells=np.float64)
    def attempt(self, control: Floats, starting: bool = False) -> float:
        """The misfit of a control's true state; infinite if there is none and the run can go on."""
        work = self._work
        try:
            with work.phase("pde"), np.errstate(all="ignore"):
                self._state = work.model.forward.attempt(control, starting)
        except SolverError as error:
            if starting:
                raise
            self.failure = str(error)
            return np.inf
        try:
            value = work.value_state(self._state)
        except InputError as error:  # A quadratic misfit has overflowed.
            if starting or isinstance(error, MisfitError):
                raise
            value = np.inf
        if np.isfinite(value):
            return value
        self.failure = "The misfit is not finite."
        return np.inf

    @collective()
    def accept(self, secant: bool = False) -> tuple[Evaluation, Floats | None]:
        """Linearise at the last attempt.

        Returns:
            The misfit's tangent; and if ``secant``, the gradient that the last load gives here.
        """
        work = self._work
        with work.phase("pde"):
            work.model.forward.accept()
        work.find_offset()
        carried = work.pull_back(work.load) if secant else None
        point = work.evaluate_state(self._state)
        work.model.forward.keep_costate()
        return point, carried

    @collective(cells=np.int32)
    def hessians(
        self, labels: Ints, count: int, dear: bool = False
    ) -> tuple[Floats, Floats | None]:
        """For the labels' values: the Gauss-Newton matrix, and the Hessian's rest if known."""
        work = self._work
        with work.phase("pde"):
            responses, curvature = work.model.forward.second_order(labels, count, _ROUGHNESS, dear)
        with work.phase("gram"):
            hessian, gram = work.model.misfit.hessian(work.state), np.zeros((count, count))
            for first, size in work.blocks(count):
                images = hessian(responses[first : first + size])
                products = dot_products(responses[: first + size], images)
                gram[first : first + size, : first + size] = products.T
            gram = total(self.comm, np.tril(gram) + np.tril(gram, -1).T)
            if curvature is not None:
                curvature = total(self.comm, (curvature + curvature.T) / 2)
        return gram, curvature

    @collective()
    def verify(self) -> None:
        self._work.model.forward.verify()
