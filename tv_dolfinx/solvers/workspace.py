"""The distributed half of a run: states, their Gram matrix, and the misfit's derivatives."""

from __future__ import annotations

import socket
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..errors import CallbackError
from ..graph.arrays import Floats, Ints
from ..graph.compilation import clock
from ..optimality.active_set import summation
from ..parallel.machine import memory_limit
from ..parallel.sharing import anywhere, require_finite, shared_errors, total
from ..parallel.team import Member, Team, collective
from . import misfit_checks
from .bank import StateBank
from .protocols import BlockOperator, Model
from .result import Iteration

Callback = Callable[[Iteration], object]


class Evaluation(NamedTuple):
    """The tangent of the misfit F at a state y.

    Attributes:
        misfit: F(y).
        gradient: ``K* F'(y)``, by cell.
        leverage: ``<F'(y), y - y0>``. If y is the state of u, that is ``gradient @ u``.
    """

    misfit: float
    gradient: Floats
    leverage: float


class Workspace(Member):
    """Keeps the states of a basis of controls, for the root to work with.

    Coefficients refer to that basis. Values per cell are whole on the root, where they have one
    more entry if the domain has a ground.

    Attributes:
        seconds: The time spent in each phase.
        offset: This rank's part of y0, the state of the zero control.
        state: Its part of the last evaluated state.
        load: Its part of the misfit's gradient there.
        linearisations: How often K and y0 have been taken up.
    """

    def __init__(self, model: Model) -> None:
        super().__init__(Team(model.layout))
        self.model = model
        self.seconds: dict[str, float] = defaultdict(float)
        self.callback: Callback | None = None
        hosts = self.comm.allgather(socket.gethostname())
        self._ranks_here = hosts.count(hosts[self.comm.rank])
        self.offset = self.state = self.load = self._origin = np.empty(0)
        self._bank = StateBank(0)
        self._gram = np.empty((0, 0))
        self._base: Floats | None = None
        self._short_steps = self.linearisations = 0
        # A block shares one pass over the factors and the bank, and takes several copies' memory.
        self._block = int(np.clip(2e7 * self.comm.size // self.layout.size, 16, 64))

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        started = clock()
        yield
        self.seconds[name] += clock() - started

    @collective()
    def begin(self) -> None:
        """Take up the current data."""
        self._short_steps, self._base = 0, None
        if self.model.affine:
            self.find_offset()

    def find_offset(self) -> None:
        """Solve for y0, of the last linearisation if there is one. Every rank calls it."""
        with self.phase("pde"):
            self.offset = self.state = self.model.forward.offset()
        self.linearisations += 1
        require_finite(self.comm, self.offset, "The state")

    @collective()
    def clear(self) -> None:
        """Start an empty basis."""
        self._bank, self._gram = StateBank(len(self.offset)), np.empty((0, 0))

    @collective(cells=np.float64)
    def add_to_all(self, control: Floats) -> None:
        """Add a control to every combination, for the rest of this run."""
        self._base = self._apply(control)

    @property
    def room(self) -> float:
        """About how many states fit into two thirds of the memory that the job may use."""
        return memory_limit() / max(1.0, 12 * len(self.offset) * self._ranks_here)

    def blocks(self, count: int) -> Iterator[tuple[int, int]]:
        """The first index and the size of each block in which ``count`` states are handled."""
        blocks = -(-count // self._block)
        for k in range(blocks):
            first, last = count * k // blocks, count * (k + 1) // blocks
            yield first, last - first

    def extend(self, labels: Ints, count: int, roughness: float = 0.0) -> None:
        """Add the indicators of the labels in ``range(count)`` to the basis.

        Rough states serve for the Gram matrix alone: `evaluate` would then give no true tangent.
        """
        for first, size in self.blocks(count):
            self._extend(labels - first, size, roughness)

    @collective(cells=np.int32)
    def _extend(self, labels: Ints, count: int, roughness: float) -> None:
        with self.phase("pde"):
            states = self.model.forward.responses(labels, count, roughness)
        with self.phase("gram"):
            self._bank.append(states)
            if self.model.misfit.quadratic:
                images = self.model.misfit.hessian(self.offset)(states)
                columns = total(self.comm, self._bank.products(images))
                if self.comm.rank == 0:
                    self._gram = np.block([[self._gram, columns[:-count]], [columns.T]])

    @collective()
    def recombine(self, targets: Ints, sources: Ints, sign: int, kept: Ints) -> None:
        """Add or subtract each source to its target, then keep the ``kept`` basis functions."""
        with self.phase("gram"):
            size = len(self._bank)
            self._bank.transfer(targets, sources, sign)
            self._bank.select(kept)
            if self._gram.size:
                moves = summation(targets, size) @ summation(sources, size).T
                change = (summation(np.arange(size), size) + sign * moves)[kept]
                self._gram = change @ (change @ self._gram).T

    @collective()
    def evaluate(self, coefficients: Floats) -> Evaluation:
        """The misfit's tangent at a combination."""
        return self.evaluate_state(self._at(coefficients))

    @collective(cells=np.float64)
    def evaluate_control(self, control: Floats) -> Evaluation:
        """As `evaluate`, for any control."""
        return self.evaluate_state(self._apply(control))

    def rounding(self, control: Floats) -> float:
        """By how much F would change with the equations' rounding, right after an evaluation."""
        if self.model.forward.hides_solutions and self.model.affine:
            self.misfit_of_control(control)  # Samples do not tell how large the solution is.
        return self._rounding()

    @collective()
    def _rounding(self) -> float:
        return float(total(self.comm, self.model.forward.rounding(self.state)))

    @collective()
    def misfit(self, coefficients: Floats) -> float:
        """The misfit of a combination; NaN or inf far from the data is allowed."""
        return self.value_state(self._at(coefficients))

    @collective(cells=np.float64)
    def misfit_of_control(self, control: Floats) -> float:
        """As `misfit`, for any control."""
        return self.value_state(self._apply(control))

    def gram(self) -> Floats:
        """The Hessian of a quadratic misfit in the basis."""
        return (self._gram + self._gram.T) / 2

    @collective()
    def derivatives(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """The gradient and the Hessian of any misfit in the basis."""
        self._origin, misfit = self._at(coefficients), self.model.misfit
        with self.phase("gram"):
            gradient = total(self.comm, self._bank.products(misfit.gradient(self._origin)))
            return gradient, self.products(self._bank, misfit.hessian(self._origin))

    def products(self, bank: StateBank, hessian: BlockOperator) -> Floats:
        """The Gram matrix of a bank's states. Every rank calls it."""
        rows = (np.arange(first, first + size) for first, size in self.blocks(len(bank)))
        gram = total(self.comm, np.hstack([bank.products(hessian(bank.take(r))) for r in rows]))
        symmetric: Floats = (gram + gram.T) / 2
        return symmetric

    def pull_back(self, load: Floats) -> Floats:
        """The adjoint's image of a load, by cell on the root. Every rank calls it."""
        with self.phase("pde"):
            return self.gather(self.model.forward.adjoint(load))

    @collective()
    def curvatures(self) -> Floats:
        """The diagonal of a separable misfit's Hessian, at the last evaluated control."""
        ones = np.ones((1, len(self.state)))
        return self.gather(self.model.misfit.hessian(self.state)(ones)[0])

    @collective()
    def state_sizes(self) -> tuple[float, float]:
        """The size of the last evaluated state to the misfit's second and first derivative."""
        return misfit_checks.sizes(self.comm, self.model.misfit, self.state)

    @collective()
    def state_gradient(self) -> Floats:
        """What the last evaluated state adds to the gradient, before the data cancel it."""
        return self.pull_back(self.model.misfit.hessian(self.state)(self.state[None])[0])

    @collective(cells=np.float64)
    def bend_towards(self, control: Floats) -> tuple[float, float]:
        """The misfit's slope and curvature from the last evaluated state to that of a control."""
        step = self._apply(control) - self.state
        image = self.model.misfit.hessian(self.state)(step[None])[0]
        slope, curvature = total(self.comm, [self.load @ step, image @ step])
        return slope, curvature

    @collective()
    def note_short_step(self, coefficients: Floats) -> None:
        """A step from the last point of expansion to a combination had to be shortened."""
        self._look_for_kink(lambda: self._at(coefficients))

    @collective(cells=np.float64)
    def note_short_step_to_control(self, control: Floats) -> None:
        """As `note_short_step`, for any control."""
        self._look_for_kink(lambda: self._apply(control))

    @collective(cells=np.float64)
    def call_back(self, control: Floats, record: Iteration) -> bool:
        """Show the user the last evaluated iterate; true if some rank asks to stop."""
        assert self.callback is not None
        self.model.show(control, self.state)
        with shared_errors(self.comm, CallbackError, "The callback"):
            stop = bool(self.callback(record))
        return anywhere(self.comm, stop)

    def _at(self, coefficients: Floats) -> Floats:
        with self.phase("gram"):
            base = self.offset if self._base is None else self._base
            return base + self._bank.combine(coefficients)

    def _apply(self, control: Floats) -> Floats:
        with self.phase("pde"):
            return self.model.forward.apply(control)

    def _look_for_kink(self, end: Callable[[], Floats]) -> None:
        self._short_steps += 1
        if self._short_steps.bit_count() == 1:  # Ever more rarely, since a smooth misfit pays too.
            misfit_checks.require_smooth(self.comm, self.model.misfit, self._origin, end())

    def value_state(self, state: Floats) -> float:
        """The misfit of a state. Every rank calls it."""
        with self.phase("misfit"):
            return misfit_checks.non_negative(self.comm, self.model.misfit, state)

    def evaluate_state(self, state: Floats) -> Evaluation:
        """The misfit's tangent at a state. Every rank calls it."""
        self.state = self._origin = state
        value = self.value_state(state)
        require_finite(self.comm, value, "The misfit")
        with self.phase("misfit"):
            self.load = self.model.misfit.gradient(state)
        require_finite(self.comm, self.load, "The misfit's gradient")
        leverage = total(self.comm, self.load @ (state - self.offset))
        return Evaluation(value, self.pull_back(self.load), leverage)

    def gather(self, local: Floats) -> Floats:
        """The values of all nodes on the root, with zero at the ground. Every rank calls it."""
        whole = self.layout.gather(local)
        return whole if self.model.domain.ground is None else np.append(whole, 0.0)
