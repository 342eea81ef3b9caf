"""What the solvers need to know about a problem."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Protocol

from ..core.arrays import Floats, Ints
from ..core.map import Linearisation, Map
from ..handles import Function
from ..interface.facade import Facade
from ..optimality.feasible_set import FeasibleSet
from ..optimality.given_values import GivenValues
from ..parallel.sharing import Layout
from .checkpoint import Cells
from .result import Alpha

#: Applies a matrix to each row of a block of states.
BlockOperator = Callable[[Floats], Floats]


class Misfit(Protocol):
    """A smooth convex function F of the state, with F >= 0 for admissible controls.

    Methods are collective.
    """

    num_terms: int

    @property
    def quadratic(self) -> bool: ...

    @property
    def never_negative(self) -> bool:
        """Whether F is known to be non-negative for every state, admissible or not."""

    @property
    def num_residuals(self) -> int | None:
        """The rows of `hessian_factors`; None unless all terms are measurements."""

    @property
    def expected_fit(self) -> float | None:
        """The mean of `fit` if the data have just their noise; None unless all have one given."""

    def fit(self, state: Floats) -> float:
        """Half the squared norm of the residual, as far as outliers do not spoil it."""

    def linearised(self, state: Floats, reweighting: float) -> Misfit | None:
        """F with its transforms replaced by their tangents there; None if that is not convex.

        That share of its Hessian is the one of iteratively reweighted least squares.
        """

    def value(self, state: Floats) -> float: ...

    def gradient(self, state: Floats) -> Floats: ...

    def hessian(self, state: Floats) -> BlockOperator: ...

    def hessian_of_terms(self, state: Floats, numbers: Iterable[int]) -> BlockOperator:
        """The Hessian of the sum of some of its terms."""

    def hessian_factors(self, state: Floats) -> tuple[Any, Any]:
        """See `Term.hessian_factors`."""


class Model(Protocol):
    """A whole problem. Methods are collective.

    To the solvers, the control is always piecewise constant. The model maps it to the user's own.

    Attributes:
        alpha: The weight of the first control's TV. Those of the others keep their ratios to it.
            With an L1 cost the feasible set depends on it, from the next `refresh`.
        layout: How the control's cells are spread over the ranks.
        volumes: The measure of every cell, on the root.
        declared_affine: Whether the user chose affine kinds of map. A `NonlinearPDE` is not one,
            even if ``forward.affine`` finds its equation to be affine.
        black_box: Whether only the misfit's values and gradients by the control may be used. It
            need then be neither convex nor positive.
        has_states: Whether it has forward maps and a misfit, as opposed to a functional.
        has_measurements: Whether some term of the misfit compares with measured values.
        sampled: Whether the state holds only samples of some output of the user's maps.
        direct: Whether it holds nothing but measurements of the control itself.
        hides_solutions: Whether it is not the whole solution of every PDE behind it.
        control_slice: Where the state holds the control itself, if it does.
        separable: Whether the state is the control, and the misfit a sum over cells.
        is_constrained: Whether the feasible set has linear constraints.
        is_discrete: Whether there are `given_values`. The feasible set is then the relaxed one.
    """

    alpha: float
    layout: Layout
    volumes: Floats
    declared_affine: bool
    black_box: bool
    has_states: bool
    has_measurements: bool
    sampled: bool
    direct: bool
    hides_solutions: bool
    control_slice: slice | None
    separable: bool
    is_constrained: bool
    is_discrete: bool

    @property
    def feasible(self) -> FeasibleSet:
        """The graph, which is empty except on the root, and the constraints."""

    @property
    def given_values(self) -> GivenValues | None:
        """The values that the control may take, on the root."""

    @property
    def forward(self) -> Map:
        """A map with one output, "the state": all that the misfit observes, laid end to end."""

    @property
    def misfit(self) -> Misfit:
        """A function of that state."""

    def num_solves(self) -> int:
        """The right-hand sides solved for so far."""

    def cells(self) -> list[Cells]:
        """The cells of each control, on the root."""

    def control_numbers(self) -> Ints:
        """For each node but the ground, on the root, a number for its control and component."""

    def by_constraint(self, numbers: Floats) -> tuple[Any, ...]:
        """A number for each row of the linear constraints, in the shapes of the user's list."""

    def refresh(self) -> int:
        """Read the user's data anew.

        The number changes if the map's derivative or the misfit's Hessian did.
        """

    def values_of(self, function: Function) -> Floats:
        """This rank's values of a function like a result's ``piecewise``, or of a list of them."""

    def start_values(self, start: Function) -> Floats:
        """This rank's values for a user's start, which may be in any space and on another mesh."""

    def control_values(self) -> Floats:
        """This rank's values for what is in the user's control function."""

    def control_with(self, values: Floats) -> Function:
        """A new function like the user's control, or a tuple of them, for these values."""

    def piecewise_with(self, values: Floats) -> Function:
        """A new DG0 function, or a tuple of them, with these values."""

    def piecewise_if_other(self, values: Floats) -> Function | None:
        """The same; or None if that would be just what `control_with` gives."""

    def show(self, control: Floats, linearisation: Linearisation, state: Floats) -> None:
        """Write an iterate into the user's functions."""

    def backup(self) -> Callable[[], None]:
        """A function that puts the user's functions back as they are now."""

    def publish(
        self, unknown: Floats, near: Linearisation | None = None
    ) -> tuple[Function, Function | tuple[Function, ...], float]:
        """Leave a control and its state with the user; return copies of them and the misfit."""


class Problem(Facade[Model]):
    """A public object that holds a model, and has its regularisation weight."""

    if TYPE_CHECKING:

        @property
        def alpha(self) -> Alpha: ...

        @alpha.setter
        def alpha(self, value: Alpha) -> None: ...
