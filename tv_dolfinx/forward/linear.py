"""The forward map of a stationary linear PDE."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar, cast

import numpy as np

from ..errors import InputError
from ..forms.backend import Backend, FormOptions
from ..graph.arrays import Floats, Ints
from ..handles import KSP, DirichletBC, EntityMaps, Form, Function, Options, Span
from ..linalg.dependent import spanning_rows
from ..linalg.matrix import Matrix
from ..parallel.sharing import anywhere
from .batch import Batch, Single, Slot
from .contract import AffineBuiltInMap
from .dirichlet import Dirichlet
from .experiments import Experiments
from .factorised import BuiltInPDE, LinearFormsMap
from .operator import FormOperator, Operator, SolverOptions

_PDE = TypeVar("_PDE", bound="LinearPDE")


class LinearMap(LinearFormsMap):
    """See `LinearPDE`. ``shared`` is another experiment's operator, or how to solve with ``a``."""

    affine = True

    def __init__(
        self,
        backend: Backend,
        a: Form,
        L: Form,
        state: Function,
        control: Function,
        bcs: Sequence[DirichletBC] | None,
        options: FormOptions,
        shared: FormOperator | SolverOptions,
    ) -> None:
        super().__init__(backend, state, control, options)
        a, state = self._bilinear(a, "a"), self.state
        self._load = self._source(L, "L")
        if self._load.matrix is None:
            raise InputError("L does not contain the control. Write it as, say, u * v * dx.")
        self._sources, self.dirichlet = {"L": self._load}, Dirichlet(backend, bcs, state)
        if isinstance(shared, SolverOptions):
            shared = FormOperator(backend, a, state, self.dirichlet.fixed, options, shared)
        elif anywhere(self.comm, (self.dirichlet.fixed != shared.fixed).any()):
            raise InputError(
                "bcs must fix the same dofs in all experiments that share a factorisation. "
                "Build a separate LinearPDE for these."
            )
        self.use(shared)

    @property
    def coupling(self) -> Matrix:
        assert self._load.matrix is not None
        return self._load.matrix

    def refresh(self) -> object:
        (operator,) = self.operators
        operator.refresh()
        self._load.refresh()
        self.dirichlet.refresh()
        self._constant = self._load.constant - self.dirichlet.lifting(operator.form, self.options)
        return operator.revision, self._load.revision

    @property
    def family(self) -> object:
        return self.operators[0]

    def batch(self, slots: Sequence[Slot]) -> Batch:
        alone = all(slot.forward is self for slot in slots)
        return Single(slots) if alone else LinearExperiments(slots, self.operators[0])

    def load(self, control: Floats | None) -> Floats:
        """The right-hand side for a control, with the boundary values lifted."""
        return self._constant + (0.0 if control is None else self.coupling.dot(control))

    def _solve(self, block: Floats, transposed: bool = False) -> Floats:
        self.num_solves += len(block)
        return self.operators[0].solve(block, transposed)

    def states(self, control: Floats | None, which: list[int]) -> list[Floats]:
        load = self.load(control)
        solution = self._solve(load[None])[0] if anywhere(self.comm, np.any(load)) else load
        return [solution + self.dirichlet.values]

    def tangents(self, direction: Floats, which: list[int]) -> list[Floats]:
        return list(self._solve(self.coupling.dot(direction[None])))

    def responses(self, labels: Ints, count: int, which: list[int]) -> list[Floats]:
        return [self._solve(self.coupling.indicator_images(labels, count))]

    def adjoint(self, loads: list[Floats], which: list[int]) -> Floats:
        self._costate = self._solve(np.array(loads), transposed=True)[0]
        return self.coupling.transposed_dot(self._costate)


class LinearExperiments(Experiments):
    """Several `LinearMap`s. Their loads may depend on each other otherwise than their couplings."""

    convex = True

    def __init__(self, slots: Sequence[Slot], operator: Operator) -> None:
        super().__init__(slots, operator)
        self._maps = cast(list[LinearMap], self.members)
        size = len(self.first.backend.read(self.first.control))
        # Matrices that depend on each other on a random vector do so on all.
        sample = np.random.default_rng(self.comm.rank).uniform(0.5, 1.5, size)
        images = np.array([forward.coupling.dot(sample) for forward in self._maps])
        basis, self._mixing = spanning_rows(self.comm, images)
        if not len(basis):
            basis, self._mixing = np.arange(1), np.zeros((len(images), 1))
        self._couplings = [self._maps[b].coupling for b in basis]

    def states(self, control: Floats | None) -> list[Floats]:
        states = self._states(control)
        return [slot.seen(states[k]) for slot, k in zip(self.slots, self._owners, strict=True)]

    def rounding(self, states: list[Floats]) -> float:
        costate = np.abs(self._costates).sum(axis=0)
        whole = [y for slot, y in zip(self.slots, states, strict=True) if slot.probe is None]
        return self._operator.rounding(costate, np.abs([self._sizes, *whole]).max(axis=0))

    def outputs(self, control: Floats) -> Iterator[tuple[Function, Floats]]:
        return zip((forward.state for forward in self._maps), self._states(control), strict=True)

    def _states(self, control: Floats | None) -> Floats:
        loads = np.array([forward.load(control) for forward in self._maps]) * ~self._operator.fixed
        basis, mixing = spanning_rows(self.comm, loads)
        states: Floats = mixing @ self._solve(loads[basis])
        states += [forward.dirichlet.values for forward in self._maps]
        self._sizes = np.abs(states).max(axis=0)
        return states


class LinearPDE(BuiltInPDE[LinearMap], AffineBuiltInMap[LinearMap]):
    """The map from the control u to the solution y of ``a(y, v) = L(u; v)``. Collective.

    The operator is assembled and factorised once, and again only if a coefficient of ``a`` changes.
    ``close()``, or a ``with`` block, frees it at once; otherwise that happens after the object is
    dropped.

    Args:
        a: The bilinear form; it need not be symmetric. If ``state`` is a list, it is a form on a
            ``ufl.MixedFunctionSpace`` or nested lists of forms, and ``L`` likewise.
        L: A linear form that is affine in the control.
        state: The function that receives the solution, or a list with one for each block.
        control: A DG0 function on the state's mesh or on a submesh of it, or a list of them.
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
        a: Form,
        L: Form,
        *,
        state: Function,
        control: Function,
        bcs: Sequence[DirichletBC] | None = None,
        nullspace: Span | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Options | None = None,
        jit_options: Options | None = None,
        entity_maps: EntityMaps | None = None,
        near_nullspace: Span | None = None,
        configure_ksp: Callable[[KSP], object] | None = None,
    ) -> None:
        options = FormOptions(form_compiler_options, jit_options, entity_maps)
        wishes = SolverOptions(
            petsc_options, petsc_options_prefix, nullspace, near_nullspace, configure_ksp
        )
        self._hold(LinearMap(self._backend, a, L, state, control, bcs, options, wishes))

    def experiment(
        self: _PDE, L: Form, *, state: Function, bcs: Sequence[DirichletBC] | None = None
    ) -> _PDE:
        """Another experiment with the same control, operator and factorisation. Collective.

        Args:
            L: Its right-hand side.
            state: A function of its own for its solution.
            bcs: Its boundary values, on the same dofs; this one's by default.
        """
        first = self._inner
        (operator,), bcs = first.operators, first.dirichlet.bcs if bcs is None else bcs
        inner = LinearMap(
            self._backend, operator.form, L, state, first.control, bcs, first.options, operator
        )
        return self._sibling(inner)
