"""The forward map of a stationary linear PDE."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import numpy as np

from ...core.arrays import Floats
from ...core.map import Map, Vectors
from ...errors import InputError
from ...forms.backend import Backend, FormOptions
from ...handles import KSP, DirichletBC, EntityMaps, Form, Function, Options, Span
from ...linalg.dependent import spanning_rows
from ...parallel.sharing import anywhere
from ..equations.affine_equation import AffineEquation, AffineTangent
from ..equations.dirichlet import Dirichlet
from ..equations.equation import control_gradient, control_loads
from ..equations.operator import FormOperator, SolverOptions
from ..equations.stationary import Experiments, Stationary
from ..state_map import AffineBuiltInMap, Output
from .factorised import BuiltInPDE, LinearFormsMap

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
        zero = np.zeros(len(shared.fixed))  # Until the first `refresh`.
        self.equation = AffineEquation(AffineTangent(shared, []), zero, zero)

    def refresh(self) -> object:
        (operator,), load, equation = self.operators, self._load, self.equation
        operator.refresh()
        load.refresh()
        self.dirichlet.refresh()
        equation.matrices = AffineTangent(operator, load.terms)
        equation.constant = load.constant - self.dirichlet.lifting(operator.form, self.options)
        equation.boundary = self.dirichlet.values
        return operator.revision, load.revision

    @property
    def family(self) -> object:
        return self.operators[0]

    def map_to(self, outputs: Sequence[Output]) -> Map:
        equations = [cast(LinearMap, output.owner).equation for output in outputs]
        if len(equations) == 1:
            return Stationary(*equations)
        # Matrices that depend on each other on a random vector do so on all.
        size = len(self.backend.read(self.control))
        sample = np.random.default_rng(self.comm.rank).uniform(0.5, 1.5, size)
        images = [control_loads(e.matrices.by_control, Vectors(sample[None]))[0] for e in equations]
        return _LinearExperiments(self.comm, equations, images)

    def transposed(self, load: Floats) -> Floats:
        matrices = self.equation.matrices
        return control_gradient(matrices.by_control, matrices.solve(load[None], transposed=True)[0])


class _LinearExperiments(Experiments):
    """Experiments of a linear PDE, whose loads are compared anew for each control.

    Their signatures cover only B, the matrix of the control.
    """

    def spanning_loads(self, control: Floats) -> tuple[Floats, Floats]:
        loads = np.array([equation.load(control) for equation in self.equations])
        loads[:, cast(AffineEquation, self.equations[0]).matrices.operator.fixed] = 0.0
        rows, mixing = spanning_rows(self.comm, loads)
        return loads[rows], mixing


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
        solver_options = SolverOptions(
            petsc_options, petsc_options_prefix, nullspace, near_nullspace, configure_ksp
        )
        self._hold(LinearMap(self._backend, a, L, state, control, bcs, options, solver_options))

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
