"""The theta scheme, forwards and transposed."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, SolverError
from ..forms import blocks, dependence
from ..forms.backend import Backend, FormOptions
from ..forms.watch import Watch, checksum
from ..graph.arrays import Floats, Ints
from ..handles import Constant, DirichletBC, Form, Function
from ..interface import validation
from ..linalg.matrix import Matrix
from ..parallel.sharing import anywhere, require_finite, shared_errors
from .clock import Clock, Storage
from .contract import Fingerprint
from .dirichlet import Dirichlet
from .factorised import LinearFormsMap
from .initial import Initial, initial_load
from .operator import FormOperator, SolverOptions, mass_form
from .polynomials import ShortSeries
from .schedule import step_integrals
from .source import Source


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


class Level(NamedTuple):
    """The data at one time. What has not changed since the last is the same object.

    Attributes:
        load: L for the zero control.
        coupling: Its derivative by the control.
        scheduled: The load that each control in time scales.
        boundary: The Dirichlet data.
        lifting: The implicit operator applied to them.
    """

    load: Floats | float
    coupling: Matrix | None
    scheduled: list[Floats]
    boundary: Floats
    lifting: Floats


class Solve(NamedTuple):
    """The solve whose states the user's functions hold, on this rank.

    Attributes:
        control: Its control.
        steps: The steps whose outputs have been written.
        refreshes: How often the data had been read by then.
        fingerprint: That of the data, and of the values in ``state``.
    """

    control: Floats
    steps: frozenset[int]
    refreshes: int
    fingerprint: object


class TransientMap(LinearFormsMap):
    """See `TransientPDE`. Its outputs are the final state and the snapshots."""

    affine = True
    last_solve: Solve | None

    def __init__(
        self, backend: Backend, m: Form, a: Form, L: Form | None, state: Function,
        control: Function, bcs: Sequence[DirichletBC] | None, options: FormOptions,
        wishes: SolverOptions, timing: Timing, storage: Storage,
    ) -> None:  # fmt: skip
        super().__init__(backend, state, control, options)
        state, space = self.state, self.space
        with shared_errors(self.comm):
            self._dt = validation.positive(timing.dt, "dt")
            self._theta = theta = validation.number(timing.theta, "theta")
            self._steps = [validation.integer(timing.steps, "steps", 1)]
            if not 0 <= theta <= 1:
                raise InputError(f"theta must be between 0 and 1, not {timing.theta!r}.")
            if not (timing.profile is None or callable(timing.profile)):
                raise InputError(f"profile must be a function of the time, not {timing.profile!r}.")
        self._times: Floats = self._dt * np.arange(self._steps[0] + 1.0)
        self._profile, self._roughness = timing.profile, 0.0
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
        self._watch = Watch(backend, space, [m, a])
        data = [item for owner in (self._watch, *(s.watch for s in sources)) for item in owner.data]
        self._clock = Clock(
            self.comm, timing.time, timing.update, [*data, *self.dirichlet.bcs], storage
        )

        # As constants, the step and theta do not cause a compilation for each of their values.
        implicit, explicit = (backend.constant(space, self._dt * c) for c in (theta, theta - 1))
        self._explicit_form = backend.compile(m + explicit * a, options)
        operators = [self._step_operator(m + implicit * a, wishes)]
        if self._initial is not None:
            mass, how = mass_form(backend, space), replace(wishes, prefix=None, nullspace=None)
            operators.append(FormOperator(backend, mass, state, self.dirichlet.fixed, options, how))
        self.use(*operators)
        self._assembled: object = None  # The fingerprints of the data in the levels.
        self._refreshes = 0
        self._reached: tuple[object, int, Floats] | None = None  # See `_state_at`.
        self.refresh()

    def _step_operator(self, form: Form, wishes: SolverOptions) -> FormOperator:
        fixed = self.dirichlet.fixed
        try:
            return FormOperator(self.backend, form, self.state, fixed, self.options, wishes)
        except InputError as error:
            if wishes.nullspace is None:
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
            integrals = step_integrals(self.backend, self.control, k, self._times)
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
        output, last = self.outputs[self._steps.index(step)], self.last_solve
        if last is None or self._is_superseded(last):
            self._write_present_state(output, step)
        elif step not in last.steps:
            self.backend.write(output, self._state_at(step, last.control))
            self.last_solve = last._replace(steps=last.steps | {step})
        return output

    def note_solve(self, control: Floats, written: Sequence[Function]) -> None:
        ids = set(map(id, written))
        steps = [step for step, f in zip(self._steps, self.outputs, strict=True) if id(f) in ids]
        fingerprint = self._solve_fingerprint()
        self.last_solve = Solve(control.copy(), frozenset(steps), self._refreshes, fingerprint)

    def _solve_fingerprint(self) -> object:
        return self._assembled, self._samples.tobytes(), checksum(self.backend.read(self.state))

    def _is_superseded(self, solve: Solve) -> bool:
        """Whether `apply` has since been used with other data, or by a map that writes `state`."""
        if solve.refreshes == self._refreshes:
            return False
        return anywhere(self.comm, solve.fingerprint != self._solve_fingerprint())

    def _write_present_state(self, output: Function, step: int) -> None:
        """Give an output its state for the present control and data."""
        control = self.backend.read(self.control)
        if anywhere(self.comm, self._untimed_fingerprints() != self._untimed):
            self.refresh()
        if anywhere(self.comm, not np.isfinite(control).all()):  # A run may yet overwrite it.
            self.backend.write(output, np.full(len(self.dirichlet.fixed), np.nan))
        else:
            self.backend.write(output, self._state_at(step, control))

    def _state_at(self, step: int, control: Floats) -> Floats:
        """The state after a step. It goes on from the last call, so that rising times are cheap."""
        key, start = (self._refreshes, control.tobytes()), None
        if self._reached is not None:
            known, reached, states = self._reached
            if reached <= step and not anywhere(self.comm, known != key):
                start = reached, states
        which = [self._steps.index(step)]
        (states,) = self._march(lambda matrix: matrix.dot(control[None]), 1, which, True, start)
        self._reached = key, step, states
        return np.asarray(states[0])

    def uses(self, control: Function) -> bool:
        return any(control is part for part in self._in_time) or super().uses(control)

    def data(self) -> Iterator[tuple[str, Fingerprint]]:
        yield from super().data()
        if self._clock.moves:
            yield "update", self._fingerprints

    def _fingerprints(self) -> object:
        """Those of all data at all times, which take no assembly."""
        with self._clock.running():
            return [self._untimed_fingerprints() for _ in self._ticks()]

    def _untimed_fingerprints(self) -> object:
        """Those of the data as they stand, without moving the clock."""
        return [read() for _, read in super().data()]

    def _ticks(self) -> Iterator[None]:
        """Set each time in turn; only the first if nothing depends on it."""
        for time in self._times if self._clock.moves else self._times[:1]:
            self._clock.set(float(time))
            yield

    def refresh(self) -> object:
        self._refreshes += 1
        self._untimed: object = None
        for operator in self.operators:
            operator.refresh()
        if self._watch.stale():
            matrix = self.backend.matrix(self._explicit_form)
            self._explicit = Matrix.consume(self.comm, matrix, "The operator a")
            self._watch.accept()
        present = self._fingerprints()
        if anywhere(self.comm, present != self._assembled):
            self._assembled = None
            self._read_levels()
            self._assembled = present
        with shared_errors(self.comm, InputError, "profile"):
            profile = (lambda t: 1.0) if self._profile is None else self._profile
            samples = np.array([validation.number(profile(t), "Its value") for t in self._times])
        require_finite(self.comm, samples, "profile")
        self._samples, self._untimed = samples, self._untimed_fingerprints()
        parts: list[FormOperator | Source] = [*self.operators]
        parts += filter(None, self._sources.values())
        return [part.revision for part in parts], samples.tobytes(), self._scheduled_sums

    def _read_levels(self) -> None:
        levels: list[Level] = []
        with self._clock.running():
            for _ in self._ticks():
                levels.append(self._read_level(levels[-1] if levels else None))
        sums = [checksum(load) for level in levels for load in level.scheduled]
        self._scheduled_sums = self.comm.allgather(sums)
        self._levels = levels if self._clock.moves else levels * len(self._times)

    def _read_level(self, last: Level | None) -> Level:
        dirichlet, source = self.dirichlet, self._load
        if self._clock.moves and self._watch.stale():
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
        return Level(load, coupling, [s.constant for s, _ in self._scheduled], *boundary)

    def _couplings(self, step: int) -> dict[Matrix, float]:
        """The multiples of matrices that take the control in L to the load of a step."""
        amounts: dict[Matrix, float] = {}
        for level, share in ((step, self._theta), (step - 1, 1 - self._theta)):
            if share and (matrix := self._levels[level].coupling) is not None:
                amounts[matrix] = amounts.get(matrix, 0.0) + self._dt * share * self._samples[level]
        return amounts

    def _mean(self, new: Floats | float, old: Floats | float) -> Any:
        return new if new is old else self._theta * new + (1 - self._theta) * old

    def _scheduled_loads(self, step: int) -> Iterator[Floats]:
        return map(self._mean, self._levels[step].scheduled, self._levels[step - 1].scheduled)

    def _solve(self, operator: int, block: Floats, transposed: bool = False) -> Floats:
        self.num_solves += len(block)
        if self._theta < 0.5 and anywhere(self.comm, not np.abs(block).max(initial=0.0) < 1e150):
            raise SolverError(
                f"The time steps blow up: theta = {self._theta:g} is unstable with "
                f"dt = {self._dt:g}. Take a shorter step, or theta >= 0.5."
            )
        return self.operators[operator].solve(block, transposed)

    def _initial_states(
        self, image: Callable[[Matrix], Floats], count: int, affine: bool
    ) -> Floats:
        states = np.zeros((count, len(self.dirichlet.fixed)))
        if self._initial:
            states += image(self._initial.matrix) if self._initial.matrix else 0.0
            states = self._solve(1, states + self._initial_constant if affine else states)
        return states + self._levels[0].boundary if affine else states

    def _march(
        self, image: Callable[[Matrix], Floats], count: int, which: list[int], affine: bool,
        start: tuple[int, Floats] | None = None,
    ) -> list[Floats]:  # fmt: skip
        """Step a block of controls, given by its ``image`` under a matrix, through time.

        ``start`` is a step and its states, if those are known.
        """
        first, states = (0, self._initial_states(image, count, affine)) if start is None else start
        integrals = [image(matrix) for _, matrix in self._scheduled]
        wanted = [self._steps[output] for output in which]
        kept = {first: states} if first in wanted else {}
        images: dict[Matrix, Floats] = {}
        forced: dict[Matrix, float] = {}
        forcing: Floats | float = 0.0
        for step in range(first + 1, max(wanted) + 1):
            level, loads = self._levels[step], self._explicit.dot(states)
            amounts = self._couplings(step)
            if amounts != forced:
                images = {m: images[m] if m in images else image(m) for m in amounts}
                forced, forcing = amounts, sum(amounts[m] * images[m] for m in amounts)
            loads += forcing
            for integral, load in zip(integrals, self._scheduled_loads(step), strict=True):
                loads += integral[:, step - 1, None] * load
            if affine:
                mean = self._mean(level.load, self._levels[step - 1].load)
                loads += self._dt * mean - level.lifting
            states = self._solve(0, loads)
            if affine:
                states += level.boundary
            if step in wanted:
                kept[step] = states
        return [kept[step] for step in wanted]

    def states(self, control: Floats | None, which: list[int]) -> list[Floats]:
        values = np.zeros_like(self.backend.read(self.control)) if control is None else control
        states = self._march(lambda matrix: matrix.dot(values[None]), 1, which, affine=True)
        return [block[0] for block in states]

    def gains_from(self, roughness: float) -> bool:
        return super().gains_from(roughness) or bool(self._series(roughness, self.everything))

    def roughen(self, tolerance: float) -> None:
        self._roughness = tolerance
        super().roughen(tolerance / self._steps[0])  # The errors of the steps add up.

    def _series(self, roughness: float, which: list[int]) -> tuple[ShortSeries, Matrix] | None:
        """What can stand for the steps, and the one matrix by which the control then enters."""
        couplings = [self._couplings(step + 1) for step in range(self._steps[0])]
        matrices = {matrix for amounts in couplings for matrix in amounts}
        if len(matrices) != 1 or self._scheduled or (self._initial and self._initial.matrix):
            return None
        if self._theta < 0.5 or not self.operators[0].solver.symmetric:
            return None
        amounts = [sum(each.values()) for each in couplings]
        wanted = [self._steps[output] for output in which]
        series = ShortSeries(amounts, wanted, 1 - 1 / self._theta, roughness)
        return (series, matrices.pop()) if series.pays else None

    def responses(self, labels: Ints, count: int, which: list[int]) -> list[Floats]:
        if self._roughness and (short := self._series(self._roughness, which)):
            series, coupling = short
            first = self._solve(0, coupling.indicator_images(labels, count))
            found = series.apply(self.comm, lambda y: self._solve(0, self._explicit.dot(y)), first)
            if found is not None:
                return found
        return self._march(lambda m: m.indicator_images(labels, count), count, which, affine=False)

    def adjoint(self, loads: list[Floats], which: list[int]) -> Floats:
        by_step = {self._steps[output]: load for output, load in zip(which, loads, strict=True)}
        carried, self._costate = np.zeros((2, len(self.dirichlet.fixed)))
        gradient = np.zeros_like(self.backend.read(self.control))
        works = np.zeros((len(self._scheduled), self._steps[0]))  # This rank's share.
        forcing: dict[Matrix, Floats] = {}
        for step in range(max(by_step), 0, -1):
            costate = self._solve(0, (carried + by_step.get(step, 0.0))[None], transposed=True)[0]
            amounts = self._couplings(step)
            for matrix in [m for m in forcing if m not in amounts]:
                gradient += matrix.transposed_dot(forcing.pop(matrix))
            for matrix, amount in amounts.items():
                forcing[matrix] = forcing.get(matrix, 0.0) + amount * costate
            works[:, step - 1] = [load @ costate for load in self._scheduled_loads(step)]
            self._costate += np.abs(costate)
            carried = self._explicit.transposed_dot(costate)
        forcing.update(zip((matrix for _, matrix in self._scheduled), works, strict=True))
        if self._initial and self._initial.matrix:
            load = carried + by_step.get(0, 0.0)
            forcing[self._initial.matrix] = self._solve(1, load[None], transposed=True)[0]
        for matrix, load in forcing.items():
            gradient += matrix.transposed_dot(load)
        return gradient
