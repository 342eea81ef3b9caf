"""Evaluating the misfit at a control, on all ranks, for the root that runs a method.

The root works with a value for each node of the graph: one for each cell, and one more if the
feasible set has a ground. The other ranks hold their parts of the states.
"""

from __future__ import annotations

import socket
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.compilation import clock
from ..core.map import Adjoint, Linearisation, Vectors
from ..errors import SolverError
from ..parallel.machine import memory_limit
from ..parallel.sharing import require_finite, total
from ..parallel.team import Member, Team, collective
from .model import BlockOperator, Misfit, Model
from .proof import misfit_checks
from .result import Iteration

_LOGARITHMS = " at the start, where any logarithm in it needs a positive simulated value,"


class Workspace(Member):
    """The problem, and the ranks that work on it. Building it is collective.

    Attributes:
        seconds: The time spent in each phase.
        callback: This rank's callback.
        origin: If the map is declared to be affine, its linearisation at the zero control.
        batch_size: How many states to handle at a time.
        memory: The bytes that each rank may spend on stored states and matrices.
    """

    def __init__(self, model: Model, memory: float | None = None) -> None:
        super().__init__(Team(model.layout))
        self.model = model
        self.seconds: dict[str, float] = defaultdict(float)
        self.callback: Callable[[Iteration], object] | None = None
        self.origin: Linearisation | None = None
        hosts = self.comm.allgather(socket.gethostname())
        self.memory = memory or 2 / 3 * memory_limit() / hosts.count(hosts[self.comm.rank])
        # A batch shares one pass over the factors, and takes the memory of several copies.
        # The factors take sixteen loads at the price of a few, so it is a multiple of that.
        self.batch_size = 16 * int(np.clip(1.3e6 * self.comm.size // self.layout.size, 1, 4))

    def refresh(self) -> None:
        """Take up the model's present data. Every rank calls it."""
        if self.model.declared_affine:
            with self.phase("pde"):
                self.origin = self.model.forward.linearise(np.zeros(self.layout.local_size))
            require_finite(self.comm, self.origin.states[0], "The state")

    def evaluate(self, values: Floats, near: Point | None = None) -> Point:
        """Solve the state equation for a control, starting from the state of ``near`` if given.

        Raises:
            SolverError: If the control has no state.
        """
        point = self._evaluate(values, near)
        point.values = values
        return point

    def try_evaluate(self, values: Floats, near: Point) -> tuple[Point | None, str]:
        """As `evaluate`; or no point, and the reason why the control has no finite misfit."""
        try:
            point = self.evaluate(values, near)
        except SolverError as error:
            return None, str(error)
        return (point, "") if np.isfinite(point.misfit) else (None, "The misfit is not finite.")

    @collective(cells=np.float64)
    def _evaluate(self, control: Floats, near: Point | None) -> Point:
        start = None if near is None else near.linearisation
        with self.phase("pde"), np.errstate(all="ignore"):
            linearisation = self.model.forward.linearise(control, start)
        return Point(self, linearisation, linearisation.states[0])

    def room_for(self, state: Floats) -> float:
        """About how many such states fit into `memory`."""
        return self.memory / max(1.0, 8 * len(state))

    @property
    def dense_room(self) -> float:
        """About how many regions the dense matrices may have, of which a step holds several."""
        return float(np.sqrt(self.memory / 64))

    @property
    def node_volumes(self) -> Floats:
        """The measure of each node's cell, on the root. The ground has none."""
        return np.pad(self.model.volumes, (0, int(self.model.feasible.ground is not None)))

    @cached_property
    def node_controls(self) -> Ints:
        """For each node, on the root, a number for its control and component."""
        return np.pad(
            self.model.control_numbers(), (0, int(self.model.feasible.ground is not None))
        )

    def gather(self, local: Floats) -> Floats:
        """The values of all nodes on the root, with zero at the ground. Every rank calls it."""
        whole = self.layout.gather(local)
        return whole if self.model.feasible.ground is None else np.append(whole, 0.0)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Add the time of a block to `seconds`, less what phases within it have added."""
        started = clock() - sum(self.seconds.values())
        yield
        spent = clock() - sum(self.seconds.values()) - started
        self.seconds[name] += spent


class Tangent(NamedTuple):
    """The first-order expansion of the misfit F at a state y = K u + y0.

    Attributes:
        misfit: F(y).
        gradient: ``K* F'(y)``, the gradient by the control, with a value for each node.
        rounding: An estimate of the error in F that rounding in the state equation causes.
    """

    misfit: float
    gradient: Floats
    rounding: float


class Point(Member):
    """A control with its state and its misfit. Derivatives are computed when first asked for.

    The root reads ``values``, ``misfit`` and `tangent`. The other members hold one rank's part,
    and are for `collective` functions.

    Attributes:
        values: The control at each node, on the root.
        function: F. At a point of a linearised problem, its transforms are linearised too.
        misfit: F at the state. Far from the data it may be NaN or infinite.
        state: This rank's part of the state.
        linearisation: The forward map's. For an affine map it may be that of another control.
    """

    values: Floats

    def __init__(
        self,
        work: Workspace,
        linearisation: Linearisation,
        state: Floats,
        function: Misfit | None = None,
    ) -> None:
        super().__init__(work.team)
        self.work, self.linearisation, self.state = work, linearisation, state
        self.function = function = function or work.model.misfit
        with work.phase("misfit"):
            if work.model.black_box:
                self.misfit = function.value(state)
            else:
                self.misfit = misfit_checks.non_negative(self.comm, function, state)

    @cached_property
    def tangent(self) -> Tangent:
        """The misfit's value and gradient, which cost an adjoint solve."""
        return self._tangent()

    @collective()
    def _tangent(self) -> Tangent:
        hint = "" if self.work.model.declared_affine else _LOGARITHMS
        require_finite(self.comm, self.misfit, f"The misfit{hint}")
        gradient = self.work.gather(self.adjoint.gradient)
        rounding = self.linearisation.rounding(self.adjoint, [self.state])
        return Tangent(self.misfit, gradient, total(self.comm, rounding))

    def has_gradient(self) -> bool:
        """Whether the adjoint equation could be solved. The root calls it."""
        try:
            return bool(np.isfinite(self.tangent.gradient).all())
        except SolverError:
            return False

    def neighbour(self, step: Floats) -> Point | None:
        """The point after a step within the bounds, unless it has no state or no finite misfit."""
        return self.work.try_evaluate(self.work.model.feasible.project(self.values + step), self)[0]

    @collective()
    def slope(self) -> float:
        """``<F'(y), y - y0>``. It equals ``gradient @ u`` if K* is the transpose of K."""
        return float(total(self.comm, self.load @ self.control_effect))

    @cached_property
    def load(self) -> Floats:
        """F'(y), the load of the adjoint equation."""
        with self.work.phase("misfit"):
            load = self.function.gradient(self.state)
        require_finite(self.comm, load, "The misfit's gradient")
        return load

    @cached_property
    def adjoint(self) -> Adjoint:
        load = self.load
        with self.work.phase("pde"):
            return self.linearisation.adjoint([load])

    @cached_property
    def hessian(self) -> BlockOperator:
        """F''(y)."""
        return self.function.hessian(self.state)

    @cached_property
    def control_effect(self) -> Floats:
        """K u, which is y - y0."""
        if self.work.origin is not None:
            return self.state - self.work.origin.states[0]
        effect = self.push_forward(self.linearisation.control)
        require_finite(self.comm, effect, "The state")
        return effect

    def linearised(self, reweighting: float = 0.0) -> Point | None:
        """This point with the misfit of `Misfit.linearised`, if there is one. The root calls it."""
        point = self._linearised(reweighting)
        if point is not None:
            point.values, point.tangent = self.values, self.tangent
        return point

    @collective()
    def _linearised(self, reweighting: float) -> Point | None:
        function = self.function.linearised(self.state, reweighting)
        if function is None:
            return None
        point = Point(self.work, self.linearisation, self.state, function)
        point.control_effect = self.control_effect
        return point

    @collective(cells=np.float64)
    def along(self, step: Floats) -> Point:
        """The point of the linearised state after a step."""
        change = self.push_forward(step)
        point = Point(self.work, self.linearisation, self.state + change, self.function)
        point.control_effect = self.control_effect + change
        return point

    @collective()
    def fit(self) -> float:
        """See `Misfit.fit`."""
        return self.function.fit(self.state)

    @collective(cells=np.float64)
    def expanded(self, step: Floats) -> Point:
        """The point after a step, with the state and the misfit expanded about this one.

        The step is added to the adjoint's load, where it is not lost in the rounding of the state.
        """
        change = self.push_forward(step)
        image = self.hessian(change[None])[0]
        point = Point(self.work, self.linearisation, self.state, self.function)
        point.misfit += total(self.comm, (self.load + image / 2) @ change)
        point.load, point.control_effect = self.load + image, self.control_effect + change
        return point

    def push_forward(self, direction: Floats) -> Floats:
        """K times a change of the control."""
        with self.work.phase("pde"):
            (block,) = self.linearisation.apply(Vectors(direction[None]))
        return np.asarray(block[0])

    def pull_back(self, load: Floats, rtol: float = 0.0) -> Floats:
        """K* times a load, to that relative error, with a value for each node on the root."""
        with self.work.phase("pde"):
            return self.work.gather(self.linearisation.inexact_gradient([load], rtol))

    @collective()
    def verify_derivative(self) -> None:
        """Test the forward map's derivative here, if it comes from the user."""
        self.linearisation.verify()

    @collective()
    def misfit_sizes(self) -> tuple[float, float]:
        """See `misfit_checks.sizes`."""
        return misfit_checks.sizes(self.comm, self.function, self.state)
