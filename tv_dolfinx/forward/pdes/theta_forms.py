"""Reading the forms and the data of a `TransientPDE`, for the theta scheme."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...errors import InputError
from ...forms import blocks, dependence
from ...forms.backend import Backend, FormOptions
from ...forms.checksums import Checksums, checksum
from ...handles import Constant, DirichletBC, Form, Function
from ...interface import validation
from ...interface.agreement import require_agreed
from ...linalg.matrix import Matrix
from ...parallel.sharing import anywhere, require_finite, shared_errors
from ..equations.affine_equation import AffineEquation, AffineTangent
from ..equations.dirichlet import Dirichlet
from ..equations.operator import FormOperator, SolverOptions, mass_form
from ..equations.source import Source
from ..state_map import Fingerprint
from ..time.clock import Clock, Storage
from ..time.initial import Initial, initial_load
from ..time.schedule import step_integrals
from ..time.stepping import backward_sweep
from ..time.theta_scheme import ThetaScheme, TimeLevel
from .factorised import LinearFormsMap
from .snapshots import TimeDependentMap


@dataclass(frozen=True)
class Timing:
    """The user's keywords about time; see `TransientPDE`."""

    dt: float
    steps: int
    theta: float
    initial: Initial | None
    profile: Callable[[float], float] | None
    schedules: Mapping[Function, Form] | None
    time: Constant | None
    update: Callable[[float], object] | None


class TransientMap(TimeDependentMap, LinearFormsMap):
    """See `TransientPDE`."""

    affine = True
    nonlinear_twin = "NonlinearTransientPDE"
    scheme: ThetaScheme

    def __init__(
        self, backend: Backend, m: Form, a: Form, L: Form | None, state: Function,
        control: Function, bcs: Sequence[DirichletBC] | None, options: FormOptions,
        solver_options: SolverOptions, timing: Timing, storage: Storage,
    ) -> None:  # fmt: skip
        super().__init__(backend, state, control, options)
        state, space = self.state, self.space
        self.set_steps(timing.dt, timing.steps)
        with shared_errors(self.comm):
            theta = validation.number(timing.theta, "theta")
            if not 0 <= theta <= 1:
                raise InputError(f"theta must be between 0 and 1, not {timing.theta!r}.")
            if not (timing.profile is None or callable(timing.profile)):
                raise InputError(f"profile must be a function of the time, not {timing.profile!r}.")
        self._profile = timing.profile
        m = self._bilinear(m, "m")
        if dependence.is_zero(backend, a):
            a = backend.constant(space, 0.0) * m
        a = self._bilinear(a, "a")
        self._sources = {}
        self._scheduled = self._read_schedules(timing.schedules)
        self._load = None if L is None else self._source(L, "L")
        self._initial = None
        if timing.initial is not None:
            self._initial = self._source(initial_load(backend, timing.initial, state), "initial")
        self._sources |= {"L": self._load, "initial": self._initial}
        sources = [source for source in self._sources.values() if source is not None]
        if not (self._scheduled or any(source.matrix for source in sources)):
            raise InputError(
                "Neither L nor initial contains the control. One that varies in time belongs in "
                "schedules."
            )
        self.dirichlet = Dirichlet(backend, bcs, state)
        self._checksums = Checksums(backend, space, [m, a])
        data = [
            item
            for owner in (self._checksums, *(s.checksums for s in sources))
            for item in owner.data
        ]
        self.clock = Clock(
            self.comm,
            timing.time,
            timing.update,
            [*data, *self.dirichlet.bcs],
            storage,
            [self.control],
        )

        # As constants, the step and theta do not cause a compilation for each of their values.
        implicit, explicit = (backend.constant(space, self.dt * c) for c in (theta, theta - 1))
        self._explicit_form = backend.compile(m + explicit * a, options)
        operators = [self._step_operator(m + implicit * a, solver_options)]
        if self._initial is not None:
            mass, how = (
                mass_form(backend, space),
                replace(solver_options, prefix=None, nullspace=None),
            )
            operators.append(FormOperator(backend, mass, state, self.dirichlet.fixed, options, how))
        self.use(*operators)
        self._assembled: object = None  # The fingerprints of the data in the levels.
        integrals = [matrix for _, matrix in self._scheduled]
        self.scheme = ThetaScheme(operators[0], self.dt, theta, integrals)
        self.start()

    def _step_operator(self, form: Form, solver_options: SolverOptions) -> FormOperator:
        fixed = self.dirichlet.fixed
        try:
            return FormOperator(self.backend, form, self.state, fixed, self.options, solver_options)
        except InputError as error:
            if solver_options.nullspace is None:
                raise
            raise InputError(
                f"{error} The operator of a time step is m + theta * dt * a, so nullspace is only "
                "for what neither m nor a sees. Insulated diffusion needs none."
            ) from None

    def _read_schedules(self, given: Any) -> list[tuple[Source, Matrix]]:
        """For each control in time, its load and its integrals over the steps."""
        if not (given is None or isinstance(given, Mapping)):
            raise InputError(
                "schedules must be a dictionary from controls to the linear forms that they "
                f"scale, as in {{u: f * v * dx}}, not {type(given).__name__}."
            )
        given = given or {}
        places = {id(part): k for k, part in enumerate(blocks.parts(self.control))}
        self._in_time, found = list(given), []
        if not set(map(id, self._in_time)) <= places.keys():
            raise InputError("Each key of schedules must be the control, or one of the controls.")
        for part in sorted(self._in_time, key=lambda key: places[id(key)]):
            k = places[id(part)]
            name = f"schedules[control[{k}]]" if len(places) > 1 else "schedules[control]"
            integrals = step_integrals(self.backend, self.control, k, self.times)
            source = self._sources[name] = self._source(given[part], name)
            if source.matrix is not None:
                raise InputError(f"{name} must contain no control: it is multiplied by its own.")
            found.append((source, integrals))
        return found

    def _source(self, form: Form, name: str) -> Source:
        if dependence.is_zero(self.backend, form) or form is None:
            form = dependence.zero_load(self.backend, self.space)
        form = dependence.read_form(self.backend, form, 1, self.space, name)
        if any(dependence.contains(form, part) for part in self._in_time):
            raise InputError(
                f"{name} must not contain a control that is a key of schedules. That multiplies "
                "its form there, and appears in no form itself."
            )
        return super()._source(form, name)

    def integral_types(self, control: Function) -> set[str]:
        in_time = any(control is part for part in self._in_time)
        return {"cell"} if in_time else super().integral_types(control)

    def read_data(self) -> tuple[object, object]:
        for operator in self.operators:
            operator.refresh()
        if self._checksums.stale():
            matrix = self.backend.matrix(self._explicit_form)
            self._explicit = Matrix.consume(self.comm, matrix, "The operator a")
            self._checksums.accept()
        present = self.fingerprints()
        if anywhere(self.comm, present != self._assembled):
            self._assembled = None
            self._read_levels()
            self._assembled = present
        samples = self._profile_samples()
        require_finite(self.comm, samples, "profile")
        require_agreed(self.comm, {"profile": samples.tolist()})
        initial = None
        if self._initial is not None:
            projection = AffineTangent(self.operators[1], self._initial.terms)
            initial = AffineEquation(projection, self._initial_constant, self._levels[0].boundary)
        self.scheme.update(self._explicit, self._levels, samples, initial)
        parts: list[FormOperator | Source] = [*self.operators]
        parts += filter(None, self._sources.values())
        revision = [part.revision for part in parts], samples.tobytes(), self._scheduled_sums
        return revision, (present, samples.tobytes())

    def data(self) -> Iterator[tuple[str, Fingerprint]]:
        yield from super().data()
        if self._profile is not None:
            yield "profile", lambda: self._profile_samples().tobytes()

    def _profile_samples(self) -> Floats:
        profile = (lambda t: 1.0) if self._profile is None else self._profile
        with shared_errors(self.comm, InputError, "profile"):
            return np.array([validation.number(profile(t), "Its value") for t in self.times])

    def transposed(self, load: Floats) -> Floats:
        tangents = list(enumerate(self.scheme.tangents))
        gradient = np.zeros_like(self.backend.read(self.control))
        return backward_sweep(reversed(tangents), {len(tangents) - 1: load}, gradient).gradient

    def _read_levels(self) -> None:
        levels: list[TimeLevel] = []
        with self.clock.running():
            for _ in self.ticks():
                levels.append(self._read_level(levels[-1] if levels else None))
        sums = [checksum(load) for level in levels for load in level.scheduled]
        self._scheduled_sums = self.comm.allgather(sums)
        self._levels = levels if self.clock.moves else levels * len(self.times)

    def _read_level(self, last: TimeLevel | None) -> TimeLevel:
        dirichlet, source = self.dirichlet, self._load
        if self.clock.moves and self._checksums.stale():
            raise InputError(
                "m and a must not depend on time, but time or update changes a constant or a "
                "function in them. Only loads and boundary data may."
            )
        dirichlet.refresh()
        if last is None and self._initial:
            self._initial.refresh()
            lifted = dirichlet.lifting(self.operators[1].form, self.options)
            self._initial_constant = self._initial.constant - lifted
        for part in filter(None, [source, *(s for s, _ in self._scheduled)]):
            part.refresh()
        if last is None or anywhere(self.comm, (dirichlet.values != last.boundary).any()):
            boundary = dirichlet.values, dirichlet.lifting(self.operators[0].form, self.options)
        else:
            boundary = last.boundary, last.lifting
        load, coupling = (source.constant, source.matrix) if source else (0.0, None)
        return TimeLevel(load, coupling, [s.constant for s, _ in self._scheduled], *boundary)
