"""The forward map of a time-dependent linear PDE."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, SolverError
from ..forms import blocks
from ..forms.backend import Backend, FormOptions
from ..forms.watch import Watch
from ..graph.arrays import Floats, Ints
from ..handles import KSP, DirichletBC, EntityMaps, Expression, Form, Function, Options, Space, Span
from ..interface import validation
from ..linalg.matrix import Matrix
from ..parallel.sharing import anywhere, require_finite, shared_errors
from .contract import AffineBuiltInMap
from .dirichlet import Dirichlet
from .factorised import BuiltInPDE, LinearFormsMap
from .operator import FormOperator, SolverOptions, mass_form
from .source import Source


class TransientMap(LinearFormsMap):
    """See `TransientPDE`. Its outputs are the final state and the snapshots."""

    def __init__(
        self, backend: Backend, m: Form, a: Form, L: Form | None, state: Function,
        control: Function, bcs: Sequence[DirichletBC] | None, options: FormOptions,
        wishes: SolverOptions, *, dt: float, steps: int, theta: float,
        initial: Expression | Form | None, profile: Callable[[float], float] | None,
    ) -> None:  # fmt: skip
        super().__init__(backend, state, control, options)
        state, space = self.state, self.space
        with shared_errors(self.comm):
            self._dt, self._theta = validation.positive(dt, "dt"), validation.number(theta, "theta")
            self._steps = [validation.integer(steps, "steps", 1)]
            if not 0 <= self._theta <= 1:
                raise InputError(f"theta must be between 0 and 1, not {theta!r}.")
        self._profile = profile
        m, a = self._bilinear(m, "m"), self._bilinear(a, "a")
        mass = mass_form(backend, space)
        initial = None if initial is None else self._initial_load(initial)
        self._load = None if L is None else self._source(L, "L")
        self._initial = None if initial is None else self._source(initial, "initial")
        self._sources = {"L": self._load, "initial": self._initial}
        if not any(source and source.matrix for source in (self._load, self._initial)):
            raise InputError("Neither L nor initial contains the control.")
        self.dirichlet = Dirichlet(backend, bcs, state)

        # As constants, the step and theta do not cause a compilation for each of their values.
        implicit, explicit = (backend.constant(space, self._dt * c) for c in (theta, theta - 1))
        self._explicit_form = backend.compile(m + explicit * a, options)
        self._watch = Watch(backend, space, [m, a])
        systems = [(m + implicit * a, wishes)]
        if initial is not None:
            systems.append((mass, replace(wishes, prefix=None)))
        fixed = self.dirichlet.fixed
        operators = [FormOperator(backend, f, state, fixed, options, how) for f, how in systems]
        self.use(*operators)
        self.refresh()

    def _initial_load(self, initial: Any) -> Any:
        """The user's initial value as the right-hand side of its projection."""
        ufl, spaces = self.backend.ufl, blocks.spaces(self.space)

        def load(value: Any, space: Space) -> Form:
            if value is None or isinstance(value, ufl.Form):
                return value
            test = ufl.TestFunction(space)
            if getattr(value, "ufl_shape", ()) != test.ufl_shape:
                raise InputError(f"initial must have the state's shape, {test.ufl_shape}.")
            return ufl.inner(value, test) * ufl.dx(domain=self.backend.mesh(space))

        if isinstance(initial, ufl.Form):
            return initial
        if not isinstance(self.space, blocks.BlockSpace):
            return initial if isinstance(initial, list | tuple) else load(initial, self.space)
        if not isinstance(initial, list | tuple) or len(initial) != len(spaces):
            raise InputError(
                f"state is a list of {len(spaces)} functions, so initial must be a list of as many "
                "expressions or linear forms, with None for zero."
            )
        return list(map(load, initial, spaces))

    def at(self, time: float) -> Function:
        position = validation.positive(time, "time", or_zero=True) / self._dt
        step = round(position)
        if abs(position - step) > 1e-6 or step > self._steps[0]:
            raise InputError(
                f"time {time!r} must be a multiple of dt = {self._dt:g} "
                f"between 0 and {self._steps[0] * self._dt:g}."
            )
        if step not in self._steps:
            self._steps.append(step)
            self.outputs.append(self.backend.new(self.state))
        return self.outputs[self._steps.index(step)]

    def refresh(self) -> object:
        sources = [source for source in (self._load, self._initial) if source is not None]
        parts: list[FormOperator | Source] = [*self.operators, *sources]
        self.dirichlet.refresh()
        for part in parts:
            part.refresh()
        if self._watch.stale():
            matrix = self.backend.matrix(self._explicit_form)
            self._explicit = Matrix.consume(self.comm, matrix, "The operator a")
            self._watch.accept()
        liftings = [self.dirichlet.lifting(o.form, self.options) for o in self.operators]
        self._constant = -liftings[0] + (self._dt * self._load.constant if self._load else 0.0)
        if self._initial:
            self._initial_constant = self._initial.constant - liftings[1]
        with shared_errors(self.comm, InputError, "profile"):
            times = self._dt * np.arange(self._steps[0] + 1)
            profile = self._profile or (lambda t: 1.0)
            samples = np.array([validation.number(profile(t), "Its value") for t in times])
        require_finite(self.comm, samples, "profile")
        self._amounts = self._dt * (self._theta * samples[1:] + (1 - self._theta) * samples[:-1])
        return [part.revision for part in parts], self._amounts.tobytes()

    def _solve(self, operator: int, block: Floats, transposed: bool = False) -> Floats:
        self.num_solves += len(block)
        if self._theta < 0.5 and anywhere(self.comm, not np.abs(block).max(initial=0.0) < 1e150):
            raise SolverError(
                f"The time steps blow up: theta = {self._theta:g} is unstable with "
                f"dt = {self._dt:g}. Take a shorter step, or theta >= 0.5."
            )
        return self.operators[operator].solve(block, transposed)

    def _march(
        self, image: Callable[[Matrix], Floats], count: int, which: list[int], affine: bool
    ) -> list[Floats]:
        """Step a block of controls, given by its ``image`` under a matrix, through time."""

        def load(source: Source | None) -> Floats:
            if source is None or source.matrix is None:
                return np.zeros((count, len(self._constant)))
            return image(source.matrix)

        boundary = affine * self.dirichlet.values
        states, forcing = load(self._initial), load(self._load)
        if self._initial:
            states = self._solve(1, states + affine * self._initial_constant)
        states = states + boundary
        wanted = [self._steps[output] for output in which]
        kept = {0: states} if 0 in wanted else {}
        for step, amount in enumerate(self._amounts[: max(wanted)], start=1):
            loads = self._explicit.dot(states) + amount * forcing + affine * self._constant
            states = self._solve(0, loads) + boundary
            if step in wanted:
                kept[step] = states
        return [kept[step] for step in wanted]

    def states(self, control: Floats | None, which: list[int]) -> list[Floats]:
        values = np.zeros_like(self.backend.read(self.control)) if control is None else control
        blocks = self._march(lambda matrix: matrix.dot(values[None]), 1, which, affine=True)
        return [block[0] for block in blocks]

    def responses(self, labels: Ints, count: int, which: list[int]) -> list[Floats]:
        return self._march(lambda m: m.indicator_images(labels, count), count, which, affine=False)

    def adjoint(self, loads: list[Floats], which: list[int]) -> Floats:
        by_step = {self._steps[output]: load for output, load in zip(which, loads, strict=True)}
        carried, forcing, self._costate = np.zeros((3, len(self._constant)))
        for step in range(max(by_step), 0, -1):
            costate = self._solve(0, (carried + by_step.get(step, 0.0))[None], transposed=True)[0]
            forcing += self._amounts[step - 1] * costate
            self._costate += np.abs(costate)
            carried = self._explicit.transposed_dot(costate)
        parts = []
        if self._load and self._load.matrix:
            parts.append(self._load.matrix.transposed_dot(forcing))
        if self._initial and self._initial.matrix:
            costate = self._solve(1, (carried + by_step.get(0, 0.0))[None], transposed=True)[0]
            parts.append(self._initial.matrix.transposed_dot(costate))
        gradient: Floats = np.sum(parts, axis=0)
        return gradient


class TransientPDE(BuiltInPDE[TransientMap], AffineBuiltInMap[TransientMap]):
    """The theta scheme for ``m(dy/dt, v) + a(y, v) = L(u; v)`` from t = 0. Collective.

    The control is a source in ``L``, the initial value, or both. The misfit may contain ``state``,
    which is the solution at the final time ``steps * dt``, and any snapshots from `at`. Only those
    times are stored. Boundary data and the rest of ``L`` do not depend on time.

    Args:
        m: The bilinear form of the time derivative.
        a: The bilinear form of the spatial operator.
        L: A linear form that is affine in the control, or None for no source.
        state: The function that receives the final state, or a list as for `LinearPDE`.
        control: A scalar DG0 function.
        dt: The time step.
        steps: The number of steps.
        theta: 1 for implicit Euler, 0.5 for Crank-Nicolson, 0 for explicit Euler.
        initial: A UFL expression that is affine in the control, such as ``u`` or a function;
            zero by default. It is L2-projected onto the state's space, with ``bcs``. For a
            list of functions it is a list too, with None for zero.
        profile: A function of time that multiplies the control in ``L``; one by default.
        bcs: The Dirichlet conditions.
        petsc_options: As for `LinearPDE`.
        petsc_options_prefix: As for `LinearPDE`.
        form_compiler_options: As for `LinearPDE`.
        jit_options: As for `LinearPDE`.
        entity_maps: As for `LinearPDE`. With a control on a submesh, give ``initial`` as the linear
            form ``u * v * dx(tag)``.
        near_nullspace: As for `LinearPDE`.
        configure_ksp: As for `LinearPDE`. The KSP that projects ``initial`` is passed to it too.
    """

    def __init__(
        self,
        m: Form,
        a: Form,
        L: Form | None = None,
        *,
        state: Function,
        control: Function,
        dt: float,
        steps: int,
        theta: float = 1.0,
        initial: Expression | Form | None = None,
        profile: Callable[[float], float] | None = None,
        bcs: Sequence[DirichletBC] | None = None,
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
            petsc_options, petsc_options_prefix, None, near_nullspace, configure_ksp
        )
        inner = TransientMap(
            self._backend, m, a, L, state, control, bcs, options, wishes,
            dt=dt, steps=steps, theta=theta, initial=initial, profile=profile,
        )  # fmt: skip
        self._hold(inner)

    def at(self, time: float) -> Function:
        """The function that stands for the state at ``time``, a multiple of ``dt``. Collective.

        Use it in the misfit. Like ``state``, it receives its values from a solve.
        """
        return self._inner.at(time)
