"""The distributed half of a run: states, their Gram matrix, and the misfit's derivatives."""

from __future__ import annotations

import os
import socket
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from ..errors import CallbackError, MisfitError
from ..graph.arrays import Floats, Ints
from ..graph.jit import num_threads
from .bank import StateBank
from .parallel import anywhere, require_finite, shared_errors, total
from .protocols import BlockOperator, Model
from .quotient import summation
from .result import Iteration
from .team import Team, collective

Callback = Callable[[Iteration], object]


class Workspace(Team):
    """Keeps the states of a basis of controls, for the root to work with.

    Coefficients refer to that basis. Values per cell are whole on the root, where they have one
    more entry if the domain has a ground.

    Attributes:
        seconds: The time spent in each phase.
        gradient_scale: The largest 1-norm of a gradient so far, which sets the size of rounding.
    """

    def __init__(self, model: Model) -> None:
        super().__init__(model.layout)
        self.model = model
        self.seconds: dict[str, float] = defaultdict(float)
        self.callback: Callback | None = None
        self.gradient_scale = 0.0
        hosts = self.comm.allgather(socket.gethostname())
        self._ranks_here = hosts.count(hosts[self.comm.rank])
        self._offset = self._state = np.empty(0)
        self._bank = StateBank(0)
        self._gram = np.empty((0, 0))
        # A block shares one pass over the factors and the bank, and takes several copies' memory.
        self._block = int(np.clip(2e7 * self.comm.size // self.layout.size, 16, 64))

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.seconds[name] += time.perf_counter() - started

    @collective()
    def begin(self) -> None:
        """Take up the current data."""
        with self.phase("pde"):
            self._offset = self._state = self.model.forward.offset()
        require_finite(self.comm, self._offset, "The state")

    @collective()
    def probe(self) -> None:
        """Look downhill from y0 for a negative misfit, which a short run might never meet."""
        misfit, state = self.model.misfit, self._offset
        with self.phase("misfit"):
            slope = misfit.gradient(state)
            image = misfit.hessian(state)(slope[None])[0]
        rate, curvature = total(self.comm, [slope @ slope, slope @ image])
        if curvature > 0:
            self._value(state - rate / curvature / 2 * slope)

    @collective()
    def clear(self) -> None:
        """Start an empty basis."""
        threads = num_threads() if self.comm.size == 1 else 1
        self._bank, self._gram = StateBank(len(self._offset), threads), np.empty((0, 0))

    @property
    def room(self) -> float:
        """About how many states fit into two thirds of this machine's memory."""
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        return memory / max(1.0, 12 * len(self._offset) * self._ranks_here)

    def extend(self, labels: Ints, count: int) -> None:
        """Add the indicators of the labels in ``range(count)`` to the basis."""
        blocks = -(-count // self._block)
        for k in range(blocks):
            first, last = count * k // blocks, count * (k + 1) // blocks
            self._extend(labels - first, last - first)

    @collective(cells=np.int32)
    def _extend(self, labels: Ints, count: int) -> None:
        with self.phase("pde"):
            states = self.model.forward.responses(labels, count)
        with self.phase("gram"):
            self._bank.append(states)
            if self.model.misfit.quadratic:
                columns = self._products(self.model.misfit.hessian(self._offset), states)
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
    def evaluate(self, coefficients: Floats | None) -> tuple[float, Floats]:
        """The misfit and its gradient by cell, for a combination or else the zero control."""
        return self._evaluate(self._offset if coefficients is None else self._at(coefficients))

    @collective(cells=np.float64)
    def evaluate_control(self, control: Floats) -> tuple[float, Floats]:
        """As `evaluate`, for any control."""
        with self.phase("pde"):
            state = self.model.forward.apply(control)
        return self._evaluate(state)

    @collective()
    def misfit(self, coefficients: Floats) -> float:
        """The misfit of a combination; NaN or inf far from the data is allowed."""
        return self._value(self._at(coefficients))

    @collective(cells=np.float64)
    def misfit_of_control(self, control: Floats) -> float:
        """As `misfit`, for any control."""
        return self._value(self.model.forward.apply(control))

    def gram(self) -> Floats:
        """The Hessian of a quadratic misfit in the basis."""
        return (self._gram + self._gram.T) / 2

    @collective()
    def derivatives(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """The gradient and the Hessian of any misfit in the basis."""
        state, misfit = self._at(coefficients), self.model.misfit
        with self.phase("gram"):
            gradient = total(self.comm, self._bank.products(misfit.gradient(state)))
            hessian, size = misfit.hessian(state), len(self._bank)
            blocks = np.array_split(np.arange(size), -(-size // self._block))
            gram = np.hstack([self._products(hessian, self._bank.take(rows)) for rows in blocks])
        return gradient, (gram + gram.T) / 2

    @collective()
    def curvatures(self) -> Floats:
        """The diagonal of a separable misfit's Hessian, at the last evaluated control."""
        ones = np.ones((1, len(self._state)))
        return self._gather(self.model.misfit.hessian(self._state)(ones)[0])

    @collective()
    def state_energy(self) -> float:
        """The squared size of the last evaluated state, as the misfit measures it."""
        image = self.model.misfit.hessian(self._state)(self._state[None])[0]
        return float(total(self.comm, image @ self._state))

    @collective(cells=np.float64)
    def call_back(self, control: Floats, record: Iteration) -> bool:
        """Show the user the last evaluated iterate; true if some rank asks to stop."""
        assert self.callback is not None
        self.model.show(control, self._state)
        with shared_errors(self.comm, CallbackError, "The callback"):
            stop = bool(self.callback(record))
        return anywhere(self.comm, stop)

    def _at(self, coefficients: Floats) -> Floats:
        with self.phase("gram"):
            return self._offset + self._bank.combine(coefficients)

    def _products(self, hessian: BlockOperator, states: Floats) -> Floats:
        products: Floats = total(self.comm, self._bank.products(hessian(states)))
        return products

    def _value(self, state: Floats) -> float:
        with self.phase("misfit"):
            value = self.model.misfit.value(state)
        if value < 0:
            # An integrand such as sqrt(1 + r**2) - 1 can round to just below zero.
            image = self.model.misfit.hessian(state)(state[None])[0]
            if value < -1e-14 * abs(total(self.comm, image @ state)):
                raise MisfitError(
                    f"misfit is negative ({value:.6g}) for some control. The gap is proven for a "
                    "convex misfit that is never negative: add the missing constant, as in "
                    "(y - y_obs)**2."
                )
            return 0.0
        return value

    def _evaluate(self, state: Floats) -> tuple[float, Floats]:
        self._state = state
        value = self._value(state)
        require_finite(self.comm, value, "The misfit")
        with self.phase("misfit"):
            load = self.model.misfit.gradient(state)
        require_finite(self.comm, load, "The misfit's gradient")
        with self.phase("pde"):
            gradient = self.model.forward.adjoint(load)
        gradient = self._gather(gradient)
        self.gradient_scale = max(self.gradient_scale, float(np.abs(gradient).sum()))
        return value, gradient

    def _gather(self, local: Floats) -> Floats:
        whole = self.layout.gather(local)
        return whole if self.model.domain.ground is None else np.append(whole, 0.0)
