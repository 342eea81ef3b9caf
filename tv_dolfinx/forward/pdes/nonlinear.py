"""The forward map of a stationary PDE that is not affine in the control."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar, cast

from ...core.map import Map
from ...errors import InputError
from ...forms import blocks, dependence
from ...forms.backend import Backend, FormOptions
from ...forms.quadrature import with_fixed_quadrature
from ...handles import KSP, DirichletBC, EntityMaps, Form, Function, Options, Span
from ...parallel.sharing import anywhere
from ..equations.dirichlet import Dirichlet
from ..equations.element_matrices import ElementMatrices
from ..equations.operator import SolverOptions
from ..equations.residual import Residual, SplitForm, same_form, split_form
from ..equations.residual_equation import Forms, LinearInState, NonlinearInState
from ..equations.state_equation import Jacobian
from ..equations.stationary import Experiments, Stationary
from ..state_map import Fingerprint, NonlinearBuiltInMap, Output
from .factorised import BuiltInPDE, FactorisedMap

_PDE = TypeVar("_PDE", bound="NonlinearPDE")


class NonlinearMap(FactorisedMap[Jacobian]):
    """See `NonlinearPDE`. It shares the Jacobian of ``first``, if it has the same."""

    affine = False

    def __init__(
        self,
        backend: Backend,
        split: SplitForm,
        state: Function,
        control: Function,
        bcs: Sequence[DirichletBC] | None,
        options: FormOptions,
        solver_options: SolverOptions,
        first: NonlinearMap | None = None,
    ) -> None:
        super().__init__(backend, state, control, options)
        self.split, self.solver_options = split, solver_options
        self.dirichlet = Dirichlet(backend, bcs, state)
        (a, load, whole), control = split, self.control
        if load is not None and not dependence.by_mesh(backend, load):
            load = None
        forms = [form for form in split if form is not None and form.integrals()]
        for form in forms:
            dependence.require_no_views(backend, self.comm, form, state, "F")
        present = [dependence.contains(form, control) for form in forms]
        if not any(present):
            raise InputError("F does not contain the control. Write it in the function control=.")
        # Whether the state is affine in the control after all.
        affine = (
            whole is None
            and not present[0]
            and dependence.degree(backend, forms[-1], [control]) <= 1
        )
        if load is not None and dependence.contains(load, control):
            load = with_fixed_quadrature(backend, load, options)
        self.load = None if load is None else Residual(backend, load, state, control, options)
        if first is not None and self._is_like(first):
            self.residual: Residual = first.residual
            self.elements: ElementMatrices | None = first.elements
            self.use(*first.operators)
        else:
            form = whole if a is None else dependence.action(backend, a, state)
            self.residual = Residual(backend, form, state, control, options)
            self.elements = None
            if a is not None:
                self.elements = ElementMatrices(backend, a, self.residual, state, control, options)
            self.use(Jacobian(backend, state, self.dirichlet.fixed, options, solver_options))
            self.operators[0].constant_in_state = whole is None
        parts = Forms(self.residual, self.load, self.operators[0], self.dirichlet, self.elements)
        self.equation: LinearInState | NonlinearInState = (
            LinearInState(parts, affine)
            if whole is None
            else NonlinearInState(parts, lambda: backend.read(state))
        )

    @property
    def family(self) -> object:
        return self.operators[0]

    def map_to(self, outputs: Sequence[Output]) -> Map:
        equations = [cast(NonlinearMap, output.owner).equation for output in outputs]
        if len(equations) == 1:
            return Stationary(*equations)
        linear = cast(list[LinearInState], equations)  # No others share a Jacobian.
        return Experiments(self.comm, linear, [equation.signature() for equation in linear])

    def close(self) -> None:
        for residual in filter(None, (self.residual, self.load)):
            residual.release()
        super().close()

    def refresh(self) -> object:
        self.dirichlet.refresh()
        if self.residual.checksums.stale():
            self.operators[0].forget()
            self.residual.checksums.accept()
        self.equation.refresh()
        return object()  # Nothing of a linearisation outlives a run.

    def integral_types(self, control: Function) -> set[str]:
        return dependence.integral_types(
            self.backend, [f for f in self.split if f is not None], control
        )

    def data(self) -> Iterator[tuple[str, Fingerprint]]:
        for residual in filter(None, (self.residual, self.load)):
            yield "F", residual.checksums.fingerprint
        yield from super().data()

    def _is_like(self, other: NonlinearMap) -> bool:
        mine, theirs = self.split.a, other.split.a
        if mine is None or theirs is None or not same_form(self.backend, mine, theirs):
            return False
        return not anywhere(self.comm, (self.dirichlet.fixed != other.dirichlet.fixed).any())


class NonlinearPDE(BuiltInPDE[NonlinearMap], NonlinearBuiltInMap[NonlinearMap]):
    """The map from the control u to a solution y of ``F(y, u; v) = 0``. Collective.

    The control may be anywhere in the residual: in coefficients, sources or boundary terms. All
    derivatives are derived from it. A problem with such a map may have several local minima, and
    `FCGCG` finds a stationary point from the values in the control.

    A residual that is affine in the state costs one linear solve. Any other is solved by PETSc's
    SNES, at first from the values in ``state``, and then to rounding whatever its tolerance.

    Args:
        F: The residual, a linear form with ``state`` in it; or an equation ``a == L``. If
            ``state`` is a list, these are on a ``ufl.MixedFunctionSpace``, or F is a list.
        state: The function that receives the solution, or a list with one for each block.
        control: A DG0 function on the state's mesh or on a submesh of it, or a list of them.
        bcs: The Dirichlet conditions.
        nullspace: As for `LinearPDE`; it must be that of every Jacobian.
        petsc_options: For the SNES (those that start with ``snes_``) and for the KSP.
        petsc_options_prefix: As for `LinearPDE`.
        form_compiler_options: As for `LinearPDE`.
        jit_options: As for `LinearPDE`.
        entity_maps: As for `LinearPDE`.
        near_nullspace: As for `LinearPDE`.
        configure_ksp: As for `LinearPDE`.

    Raises:
        InputError: If the forms or functions do not fit.
    """

    def __init__(
        self,
        F: Form,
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
        backend, options = (
            self._backend,
            FormOptions(form_compiler_options, jit_options, entity_maps),
        )
        solver_options = SolverOptions(
            petsc_options, petsc_options_prefix, nullspace, near_nullspace, configure_ksp
        )
        state = blocks.joined(state)
        split = split_form(backend, F, state, options)
        self._hold(NonlinearMap(backend, split, state, control, bcs, options, solver_options))

    def experiment(
        self: _PDE, F: Form, *, state: Function, bcs: Sequence[DirichletBC] | None = None
    ) -> _PDE:
        """Another experiment with the same control and options. Collective.

        Experiments that are affine in the state, with one Jacobian and Dirichlet conditions on the
        same dofs, share its factorisation. Of those, one whose load and boundary values are a
        combination of others', and free of the control, costs no solve.

        Args:
            F: Its residual or equation; or only its load, in place of this experiment's.
            state: A function of its own for its solution.
            bcs: Its Dirichlet conditions; this one's by default.
        """
        first, backend = self._inner, self._backend
        state = blocks.joined(state)
        if dependence.is_zero(backend, F):
            F = dependence.zero_load(backend, backend.space(state, "state"))
        elif isinstance(F, backend.ufl.Form) and dependence.contains(F, state):
            F = dependence.read_residual(backend, F, backend.space(state, "state"), "F")
        elif isinstance(F, backend.ufl.Form | list | tuple):
            F = dependence.read_form(backend, F, 1, backend.space(state, "state"), "F")
        if isinstance(F, backend.ufl.Form) and not dependence.contains(F, state):
            if first.split.a is None or dependence.contains(F, self.state):
                raise InputError(
                    "F does not contain this experiment's state. Write its whole residual in that "
                    "function, as ufl.replace(F, {y: y2}) does. A load alone will do only where "
                    "the residual is affine in the state."
                )
            a = dependence.read_form(backend, first.split.a, 2, backend.space(state, "state"), "F")
            split = SplitForm(a, F, None)
        else:
            split = split_form(backend, F, state, first.options)
        bcs = first.dirichlet.bcs if bcs is None else bcs
        inner = NonlinearMap(
            backend, split, state, first.control, bcs, first.options, first.solver_options, first
        )
        return self._sibling(inner)
