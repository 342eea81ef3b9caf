"""The forward map of a stationary linear PDE."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError
from ..graph.arrays import Floats, Ints
from ..parallel.sharing import anywhere
from ..forms import dependence
from ..forms.backend import FormOptions
from .contract import Forward
from ..linalg.matrix import Matrix
from .operator import Dirichlet, Operator, Source

_Self = TypeVar("_Self", bound="FactorisedForward")
_PDE = TypeVar("_PDE", bound="LinearPDE")


class FactorisedForward(Forward):
    """A forward map that owns PETSc solvers, or shares them with others."""

    _operators: Sequence[Operator] = ()
    _options: FormOptions
    _costate: Floats  # Of the last adjoint solve; its sizes, summed, if there are several steps.

    @property
    def solver(self) -> Any:
        """The ``PETSc.KSP`` that solves the PDE; a serial one if each rank has the factors.

        It stays the same object until the PDE is closed or dropped, and raises an error after that.
        """
        self._require_open()
        return self._operators[0].solver.ksp

    def close(self) -> None:
        """Free the factorisation, unless another experiment still uses it. Collective."""
        for operator in self._operators:
            operator.users -= 1
            if not operator.users:
                operator.close()
        self._operators = ()

    def __enter__(self: _Self) -> _Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _use(self, *operators: Operator) -> None:
        self._operators = operators
        for operator in operators:
            operator.users += 1

    def _rounding(self, states: list[Floats]) -> float:
        return self._operators[0].rounding(self._costate, np.abs(states).max(axis=0))

    def _require_open(self) -> None:
        if not self._operators:
            raise InputError("This PDE was closed. Build a new one.")

    def _bilinear(self, form: Any, name: str) -> Any:
        """A user's bilinear form, checked."""
        dependence.require_form(self._backend, form, 2, name)
        if dependence.contains(form, self.control) or dependence.contains(form, self.state):
            raise InputError(
                f"{name} must contain neither the control nor the state: the state has to be "
                "affine in the control, which enters through the right-hand side only."
            )
        self._require_state_space(form, name)
        return dependence.with_fixed_quadrature(self._backend, form, self._options)

    def _source(self, form: Any, name: str) -> Source:
        """A user's linear form, checked and assembled."""
        dependence.require_form(self._backend, form, 1, name)
        self._require_state_space(form, name)
        if dependence.contains(form, self.state):
            raise InputError(
                f"{name} must be affine in the control and free of the state. Move terms with "
                "the state into a, or use a separate function for old values."
            )
        dependence.require_no_views(self._backend, self._comm, form, self.state, name)
        return Source(self._backend, form, self.control, self._options, name)

    def _require_state_space(self, form: Any, name: str) -> None:
        space = self.state.ufl_function_space()
        for other in (argument.ufl_function_space() for argument in form.arguments()):
            if (
                other.ufl_element() != space.ufl_element()
                or other.ufl_domain() != space.ufl_domain()
            ):
                raise InputError(
                    f"The test and trial functions of {name} must be in the state's space."
                )


class LinearPDE(FactorisedForward):
    """The map from the control u to the solution y of ``a(y, v) = L(u; v)``. Collective.

    The operator is assembled and factorised once, and again only if a coefficient of ``a`` changes.
    ``close()``, or a ``with`` block, frees it at once; otherwise that happens after the object is
    dropped.

    Args:
        a: The bilinear form; it need not be symmetric.
        L: A linear form that is affine in the control.
        state: The function that receives the solution.
        control: A scalar DG0 function, on the state's mesh or on a submesh of it.
        bcs: The Dirichlet conditions.
        nullspace: For a singular ``a``, functions that span its null space, or a
            ``PETSc.NullSpace``. The state is then L2-orthogonal to them, and the part of the load
            that admits no solution is removed as a source in their span.
        petsc_options: Options for the KSP; a direct solver by default. Iterative solves are
            refined to rounding, whatever their tolerance.
        petsc_options_prefix: Their prefix; a unique one by default.
        form_compiler_options: Passed on when forms are compiled.
        jit_options: Passed on when forms are compiled.
        entity_maps: Relate the control's submesh to the mesh of the integrals.
        near_nullspace: Functions, or a ``PETSc.NullSpace``, that algebraic multigrid should keep on
            its coarse levels, such as the rigid motions of elasticity. Any basis will do.
        configure_ksp: A function that is called with the ``PETSc.KSP``, after its operator and
            options are set and before its first solve, to define field splits, say. It is called
            again whenever a preconditioner is built anew, and for the KSP of the transposed matrix.

    Raises:
        InputError: If the forms or functions do not fit, or the data are not finite.
        SolverError: If the KSP fails or the operator is singular.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        state: Any,
        control: Any,
        bcs: Sequence[Any] | None = None,
        nullspace: Any = None,
        petsc_options: dict[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Any = None,
        near_nullspace: Any = None,
        configure_ksp: Callable[[Any], object] | None = None,
    ) -> None:
        super().__init__(state, control)
        self._options = FormOptions(form_compiler_options, jit_options, entity_maps)
        a = self._bilinear(a, "a")
        self._set_data(L, bcs)
        operator = Operator(
            self._backend, a, state, self._dirichlet.fixed, self._options,
            petsc_options, petsc_options_prefix, nullspace, near_nullspace, configure_ksp,
        )  # fmt: skip
        self._use(operator)

    def experiment(self: _PDE, L: Any, *, state: Any, bcs: Sequence[Any] | None = None) -> _PDE:
        """Another experiment with the same control, operator and factorisation. Collective.

        Args:
            L: Its right-hand side.
            state: A function of its own for its solution.
            bcs: Its boundary values, on the same dofs; this one's by default.
        """
        self._require_open()
        other = copy.copy(self)
        Forward.__init__(other, state, self.control)
        other._set_data(L, self._dirichlet.bcs if bcs is None else bcs)
        other._require_state_space(self._operators[0].form, "a")
        if anywhere(self._comm, (other._dirichlet.fixed != self._dirichlet.fixed).any()):
            raise InputError(
                "bcs must fix the same dofs in all experiments that share a factorisation. "
                "Build a separate LinearPDE for these."
            )
        other._use(*self._operators)
        return other

    def _set_data(self, L: Any, bcs: Any) -> None:
        if self.state is self.control:
            raise InputError("state and control must be two functions; or use Identity(u).")
        self._load = self._source(L, "L")
        if self._load.matrix is None:
            raise InputError("L does not contain the control. Write it as, say, u * v * dx.")
        self._dirichlet = Dirichlet(self._backend, bcs, self.state)

    @property
    def _coupling(self) -> Matrix:
        assert self._load.matrix is not None
        return self._load.matrix

    def _refresh(self) -> object:
        self._require_open()
        (operator,) = self._operators
        operator.refresh()
        self._load.refresh()
        self._dirichlet.refresh()
        self._constant = self._load.constant - self._dirichlet.lifting(operator.form, self._options)
        return operator.revision, self._load.revision

    def _solve(self, block: Floats, transposed: bool = False) -> Floats:
        self._num_solves += len(block)
        return self._operators[0].solve(block, transposed)

    def _states(self, control: Floats | None, which: list[int]) -> list[Floats]:
        load = self._constant + (0.0 if control is None else self._coupling.dot(control))
        solution = self._solve(load[None])[0] if anywhere(self._comm, np.any(load)) else load
        return [solution + self._dirichlet.values]

    def _responses(self, labels: Ints, count: int, which: list[int]) -> list[Floats]:
        return [self._solve(self._coupling.indicator_images(labels, count))]

    def _adjoint(self, loads: list[Floats], which: list[int]) -> Floats:
        self._costate = self._solve(np.array(loads), transposed=True)[0]
        return self._coupling.transposed_dot(self._costate)
