"""The forward map of a time-dependent PDE with the control anywhere in it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from ...errors import InputError
from ...forms import blocks, dependence
from ...forms.backend import Backend, FormOptions
from ...forms.checksums import checksum
from ...forms.quadrature import with_fixed_quadrature
from ...handles import KSP, Constant, DirichletBC, EntityMaps, Form, Function, Options, Span
from ...interface import validation
from ...interface.read_once import note
from ...parallel.machine import memory_limit
from ...parallel.sharing import anywhere, require_finite, shared_errors, total
from ..equations.dirichlet import Dirichlet
from ..equations.operator import SolverOptions
from ..equations.residual import Residual, same_form, split_form
from ..equations.residual_equation import Forms
from ..equations.state_equation import Jacobian
from ..state_map import Fingerprint, NonlinearBuiltInMap
from ..time.clock import Clock, Storage
from ..time.residual_scheme import ResidualScheme
from .factorised import BuiltInPDE, FactorisedMap
from .snapshots import TimeDependentMap

_PDE = TypeVar("_PDE", bound="NonlinearTransientPDE")
# A run holds the states of its iterate, of a trial point, and of the trial before that.
_TRAJECTORIES = 3


@dataclass(frozen=True)
class SteppingSettings:
    """The user's keywords that experiments have in common; see `NonlinearTransientPDE`."""

    dt: float
    steps: int
    time: Constant | None
    update: Callable[[float], object] | None
    memory: float | None
    forms: FormOptions
    solver: SolverOptions
    storage: Storage


class ResidualMap(FactorisedMap[Jacobian]):
    """Names the data of a residual that must stay fixed during a run."""

    residual: Residual

    def data(self) -> Iterator[tuple[str, Fingerprint]]:
        yield "F", self.residual.checksums.fingerprint
        yield from super().data()


class NonlinearTransientMap(TimeDependentMap, ResidualMap):
    """See `NonlinearTransientPDE`. It shares the Jacobian of ``first``, if it has the same."""

    affine, gradients_only = False, True
    scheme: ResidualScheme

    def __init__(
        self, backend: Backend, F: Form, state: Function, previous: Any, control: Function,
        bcs: Sequence[DirichletBC] | None, settings: SteppingSettings,
        first: NonlinearTransientMap | None = None,
    ) -> None:  # fmt: skip
        super().__init__(backend, state, control, settings.forms)
        self.set_steps(settings.dt, settings.steps)
        self.settings, self.dirichlet = settings, Dirichlet(backend, bcs, self.state)
        self._previous = self._read_previous(previous)
        self.operator_form, self._form = self._read_form(F)
        self.residual = Residual(
            backend, self._form, self.state, self.control, self.options, self._previous
        )
        if first is not None and self._is_like(first):
            self.use(*first.operators)
        else:
            fixed = self.dirichlet.fixed
            self.use(Jacobian(backend, self.state, fixed, self.options, settings.solver))
            self.operators[0].constant_in_state = self.operator_form is not None
        data = [*self.residual.checksums.data, *self.dirichlet.bcs]
        inputs = [self.control, *self._previous]
        self.clock = Clock(
            self.comm, settings.time, settings.update, data, settings.storage, inputs
        )
        forms = Forms(self.residual, None, self.operators[0], self.dirichlet)
        self.scheme = ResidualScheme(forms, self.clock, self.dt, len(self._previous))
        self.scheme.max_states = self._max_states(settings.memory)
        self.start(self._previous)

    def read_data(self) -> tuple[object, object]:
        self.dirichlet.refresh()
        self.scheme.initial = [self.backend.read(function) for function in self._previous]
        for state in self.scheme.initial:
            require_finite(self.comm, state, "previous")
        initial = [checksum(state) for state in self.scheme.initial]
        return object(), (initial, self.fingerprints())  # No linearisation outlives a run.

    def integral_types(self, control: Function) -> set[str]:
        return dependence.integral_types(self.backend, [self._form], control)

    def close(self) -> None:
        self.residual.release()
        super().close()

    def _read_previous(self, given: Any) -> list[Function]:
        """The functions of the earlier states. With a list as the state, each is a list too."""
        one_level = not isinstance(given, list | tuple)
        if not one_level and isinstance(self.state, blocks.BlockFunction):
            one_level = not any(isinstance(item, list | tuple) for item in given)
        levels = [blocks.joined(level) for level in ([given] if one_level else given)]
        if not 0 < len(levels) <= 10:
            raise InputError("previous must be a function, or a list of one to ten of them.")
        for level in levels:
            if self.backend.space(level, "previous") != self.space:
                raise InputError("previous must hold functions in the state's space.")
        parts = blocks.parts(self.state, self.control, *levels)
        if len(set(map(id, parts))) < len(parts):
            raise InputError("state, control and each of previous must be functions of their own.")
        return levels

    def _read_form(self, F: Form) -> tuple[Form | None, Form]:
        """The bilinear form, if the step is linear in the new state; and the whole residual."""
        backend = self.backend
        a, load, form = split_form(backend, F, self.state, self.options)
        if form is None:
            form = dependence.action(backend, a, self.state)
            if load is not None and dependence.by_mesh(backend, load):
                form -= with_fixed_quadrature(backend, load, self.options)
        for function in (self.state, *self._previous):
            dependence.require_no_views(backend, self.comm, form, function, "F")
        if not dependence.contains(form, self.control):
            raise InputError("F does not contain the control. Write it in the function control=.")
        if not dependence.contains(form, self._previous[-1]):
            raise InputError(
                "F does not contain the oldest function of previous. Write the step in the very "
                "functions that are passed as previous=."
            )
        return a, form

    def _is_like(self, other: NonlinearTransientMap) -> bool:
        mine, theirs = self.operator_form, other.operator_form
        if mine is None or theirs is None or not same_form(self.backend, mine, theirs):
            return False
        return not anywhere(self.comm, (self.dirichlet.fixed != other.dirichlet.fixed).any())

    def _max_states(self, memory: float | None) -> float:
        with shared_errors(self.comm):
            budget = memory_limit() / 4 if memory is None else validation.positive(memory, "memory")
        state_bytes = 8 * total(self.comm, len(self.dirichlet.fixed))
        return float(min(self.comm.allgather(budget)) / _TRAJECTORIES / state_bytes)


class NonlinearTransientPDE(
    BuiltInPDE[NonlinearTransientMap], NonlinearBuiltInMap[NonlinearTransientMap]
):
    """The map from the control u through the time steps of your own scheme. Collective.

    The control may be anywhere in the residual, and all derivatives are derived from it. The misfit
    may contain ``state``, which is the solution at the final time ``steps * dt``, and any snapshots
    from `at`. `FCGCG` solves such a problem by its quasi-Newton method.

    Args:
        F: The residual of one step, or an equation ``a == L``, as in your own time loop.
        state: The function of the new state in F, or a list as for `NonlinearPDE`. It receives the
            final state.
        previous: The function that holds the last state, or a list of them with the newest first.
            Their values are the initial ones, and are left as they are. If ``state`` is a list,
            each of them is such a list.
        control: A DG0 function, or a list of them.
        dt: The time step. It only says at which times the steps end: F has its own.
        steps: The number of steps.
        bcs: The Dirichlet conditions.
        time: A scalar ``fem.Constant`` in F, which is set to the time at which a step ends.
        update: A function of that time that sets functions and constants in F and in ``bcs``, as
            for `TransientPDE`.
        memory: The bytes, over all ranks, that the states kept for adjoints may take. Beyond them
            steps are recomputed. By default it is a quarter of the machine's memory.
        nullspace: As for `NonlinearPDE`.
        petsc_options: As for `NonlinearPDE`.
        petsc_options_prefix: As for `LinearPDE`.
        form_compiler_options: As for `LinearPDE`.
        jit_options: As for `LinearPDE`.
        entity_maps: As for `LinearPDE`.
        near_nullspace: As for `LinearPDE`.
        configure_ksp: As for `LinearPDE`.

    Raises:
        InputError: If the forms or functions do not fit.
    """

    _storage: Storage

    def __init__(
        self,
        F: Form,
        *,
        state: Function,
        previous: Function | Sequence[Function],
        control: Function,
        dt: float,
        steps: int,
        bcs: Sequence[DirichletBC] | None = None,
        time: Constant | None = None,
        update: Callable[[float], object] | None = None,
        memory: float | None = None,
        nullspace: Span | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Options | None = None,
        jit_options: Options | None = None,
        entity_maps: EntityMaps | None = None,
        near_nullspace: Span | None = None,
        configure_ksp: Callable[[KSP], object] | None = None,
    ) -> None:
        forms = FormOptions(form_compiler_options, jit_options, entity_maps)
        solver = SolverOptions(
            petsc_options, petsc_options_prefix, nullspace, near_nullspace, configure_ksp
        )
        settings = SteppingSettings(dt, steps, time, update, memory, forms, solver, self._storage)
        self._hold(NonlinearTransientMap(self._backend, F, state, previous, control, bcs, settings))
        note(self, dt=dt, memory=memory)

    def at(self, time: float) -> Function:
        """As `TransientPDE.at`. Collective."""
        note(self, time=time)
        return self._inner.at(time)

    def experiment(
        self: _PDE,
        F: Form,
        *,
        state: Function,
        previous: Function | Sequence[Function],
        bcs: Sequence[DirichletBC] | None = None,
        update: Callable[[float], object] | None = None,
    ) -> _PDE:
        """Another experiment with the same control, times and options. Collective.

        Experiments whose steps are linear in the new state, with one operator, share its
        factorisation.

        Args:
            F: Its residual or equation.
            state: A function of its own for its solution.
            previous: The functions of its earlier states in F. They may be this experiment's.
            bcs: Its Dirichlet conditions; this one's by default.
            update: Its function of the time; this one's by default.
        """
        first = self._inner
        settings = first.settings if update is None else replace(first.settings, update=update)
        bcs = first.dirichlet.bcs if bcs is None else bcs
        inner = NonlinearTransientMap(
            self._backend, F, state, previous, first.control, bcs, settings, first
        )
        return self._sibling(inner)
