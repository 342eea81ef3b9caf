"""What the solvers need to know about a problem."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from ..graph.arrays import Floats, Ints
from ..handles import Function
from ..interface.facade import Facade
from ..optimality.domain import Domain
from ..parallel.sharing import Layout
from .checkpoint import Cells
from .result import Alpha

#: Applies a matrix to each row of a block of states.
BlockOperator = Callable[[Floats], Floats]


class ControlToState(Protocol):
    """A map from the control to a state. Arrays hold this rank's entries; methods are collective.

    It is ``u -> K u + y0``, or else that stands for its linearisation at the last accepted control.
    """

    @property
    def convex(self) -> bool:
        """Whether the map is known to be affine, so that a stationary point is a minimum."""

    @property
    def sampled(self) -> bool:
        """Whether the state holds only samples of some PDE's solution."""

    @property
    def hides_solutions(self) -> bool:
        """Whether `rounding` goes by the last solve, since the state is not a PDE's solution."""

    @property
    def control_slice(self) -> slice | None:
        """Where the state holds the control itself, if it does."""

    def gains_from(self, roughness: float) -> bool:
        """Whether responses that rough are cheaper than exact ones. Not collective."""

    def tangent(self, direction: Floats) -> Floats:
        """K times a direction."""

    def offset(self) -> Floats:
        """The state y0 of the zero control."""

    def apply(self, control: Floats) -> Floats:
        """The state of a control."""

    def responses(self, labels: Ints, count: int, roughness: float = 0.0) -> Floats:
        """K times the indicator of each label in ``range(count)``, one in each row.

        They may be wrong by about the share ``roughness``.
        """

    def adjoint(self, load: Floats) -> Floats:
        """The transpose of K, applied to ``load``."""

    def rounding(self, state: Floats) -> float:
        """This rank's share of what the rounding of the operator does to ``load @ state``.

        The load is that of the last `adjoint`. Of a sampled solution, the last one is used.
        """

    def attempt(self, control: Floats, starting: bool = False) -> Floats:
        """The true state of a control. Raises `SolverError` if there is none."""

    def accept(self) -> None:
        """Linearise at the last attempt."""

    def keep_costate(self) -> None:
        """Make the last adjoint's load the one that `second_order` refers to."""

    def verify(self) -> None:
        """Refuse a derivative that cannot be trusted, at the last accepted control."""

    def second_order(
        self, labels: Ints, count: int, roughness: float, dear: bool
    ) -> tuple[Floats, Floats | None]:
        """`responses`, and this rank's share of the curvature that they leave out, if it is known.

        That is the second derivative of the kept load times the state. With ``dear``, it is worth
        a solve for each region even where the responses need none.
        """


class Misfit(Protocol):
    """A smooth convex function F of the state, with F >= 0 for admissible controls.

    Methods are collective.
    """

    @property
    def quadratic(self) -> bool: ...

    @property
    def sum_of_squares(self) -> bool:
        """Whether F is known to be non-negative for every state, admissible or not."""

    def value(self, state: Floats) -> float: ...

    def gradient(self, state: Floats) -> Floats: ...

    def hessian(self, state: Floats) -> BlockOperator: ...


class Model(Protocol):
    """A whole problem. Methods are collective."""

    @property
    def alpha(self) -> float:
        """The weight of the first control's TV. Those of the others keep their ratios to it.

        With an L1 cost the domain depends on it, from the next `refresh`.
        """

    @alpha.setter
    def alpha(self, value: float) -> None: ...

    @property
    def layout(self) -> Layout:
        """How the control's cells are spread over the ranks."""

    @property
    def forward(self) -> ControlToState: ...

    @property
    def affine(self) -> bool:
        """Whether all maps are declared to be affine."""

    @property
    def num_solves(self) -> int:
        """The right-hand sides solved for so far."""

    @property
    def misfit(self) -> Misfit: ...

    @property
    def domain(self) -> Domain:
        """The graph, which is empty except on the root, and the constraints."""

    @property
    def separable(self) -> bool:
        """Whether K is the identity and the misfit a sum over cells."""

    @property
    def volumes(self) -> Floats:
        """The measure of every cell, on the root."""

    def cells(self) -> list[Cells]:
        """The cells of each control, on the root."""

    def refresh(self) -> int:
        """Read the user's data anew. The number changes if K, the Hessian or the domain did."""

    def values_of(self, function: Function) -> Floats:
        """This rank's values of a user's function in the control space, or of a list of them."""

    def control_values(self) -> Floats:
        """This rank's values of the user's control function."""

    def show(self, control: Floats, state: Floats) -> None:
        """Write an iterate into the user's functions."""

    def backup(self) -> Callable[[], None]:
        """A function that puts the user's functions back as they are now."""

    def publish(self, control: Floats) -> tuple[Function, Function | tuple[Function, ...], float]:
        """Leave a control and its state with the user; return copies of them and the misfit."""


class Problem(Facade[Model]):
    """A public object that holds a model, and has its regularisation weight."""

    if TYPE_CHECKING:

        @property
        def alpha(self) -> Alpha: ...

        @alpha.setter
        def alpha(self, value: Alpha) -> None: ...
