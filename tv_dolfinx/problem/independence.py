"""Refuses data that follow the unknowns: the control, a state, a snapshot or a result of a tape.

The solvers take arguments, and everything in a forward map's forms, for constant. Such a dependence
would therefore be frozen, and the answer be that of another problem.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

import numpy as np

from ..core.arrays import Floats
from ..errors import InputError, SolverError
from ..forms import blocks
from ..forms.backend import Backend
from ..forms.checksums import Checksums, checksum
from ..forward.state_map import Fingerprint, StateMap
from ..forward.time.clock import UPDATE_ADVICE
from ..forward.time.trials import Trials, Unknown
from ..forward.user import UserMap
from ..forward.user_nonlinear import UserNonlinearMap
from ..handles import Function
from ..interface.read_once import Argument, ingredients
from ..interface.validation import is_ufl
from ..optimality.tolerances import USER_MAP_ERROR
from ..parallel.sharing import anywhere, shared_errors, total
from .black_box.functionals import Objective
from .black_box.taped_results import computed_from_controls

_TAPED = "a state or a number that the tape computes from the control"
_CHAINED = (
    "Maps cannot feed each other, and the control enters only as itself, in L or initial. Solve "
    "coupled equations as one PDE on a mixed space, or use a copy for fixed values."
)
_ADVICE = {
    "update": UPDATE_ADVICE,
    "profile": "It is read once for each solve. To scale a load by an unknown, write both into L.",
}
_FROZEN = (
    "{name} must not depend on the control or the state, but has {unknown} among its data. It is "
    "read before a run, and would stay at that value. To fix it there, pass a plain float or a "
    "copy. An unknown belongs in the forms of the PDE, in the misfit, or in the integral of a "
    "Constraint, as in Constraint((u - c) * dx, upper=0)."
)


class ArgumentCheck:
    """The test that every argument passes which is read once for a run. Methods are collective.

    Args:
        backend: The FEniCS stack.
        control: The control, or `Controls`.
        maps: The forward maps, if any.
        forward: The user's argument of that name, which may be a functional.
    """

    def __init__(
        self, backend: Backend, control: Function, maps: Sequence[StateMap], forward: Any
    ) -> None:
        self._backend, self._space = backend, backend.space(control, "control")
        self._comm, self._control = backend.comm(self._space), control
        self._maps, self._forward = _named(maps), forward
        self._followed: list[tuple[str, Callable[[], Any]]] = []
        self._passed: dict[tuple[str, int], Any] = {}

    def require_fixed(self, arguments: Iterable[Argument], message: str = _FROZEN) -> None:
        """Refuse an argument that contains something that a run changes.

        Args:
            arguments: The arguments with their names.
            message: The error, with ``{name}`` for an argument and ``{unknown}`` for what changes.
        """
        found: dict[str, list[Any]] = {}
        for name, given in arguments:
            own = found.setdefault(name, [])
            own += [item for item in ingredients(given) if (name, id(item)) not in self._passed]
        if not anywhere(self._comm, any(found.values())):
            return
        functions, others = self._changing()
        names = {id(part): own.name for own in functions for part in blocks.parts(own.function)}
        names = dict.fromkeys(map(id, others), _TAPED) | names
        with shared_errors(self._comm):
            for name, items in found.items():
                for unknown in filter(None, (names.get(id(item)) for item in items)):
                    raise InputError(message.format(name=name, unknown=unknown))
        # Only some ranks may have an ingredient, so each of them is tested on all.
        shared = dict.fromkeys(itertools.chain(*self._comm.allgather(list(found))))
        data = [
            (
                partial(self._fingerprint, found.get(name, [])),
                message.format(name=name, unknown="{}"),
            )
            for name in shared
        ]
        Trials(self._backend, self._comm, functions).require_independent(data)
        self._passed |= {(name, id(item)): item for name in found for item in found[name]}

    def follow(self, name: str, present: Callable[[], Any]) -> None:
        """Test an argument that the user may edit or replace: now, and at each `refresh`."""
        self._followed.append((name, present))
        self.require_fixed([(name, present())])

    def refresh(self) -> None:
        self.require_fixed((name, present()) for name, present in self._followed)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Refuse the arguments that the function of an `Objective` changes within this block.

        Which functions are its states cannot be known before it is called.
        """
        passed = self._passed if isinstance(self._forward, Objective) else {}
        before = {key: self._fingerprint([item]) for key, item in passed.items()}
        yield
        with shared_errors(self._comm):
            for key, old in before.items():
                if self._fingerprint([passed[key]]) != old:
                    unknown = "something that the objective's function changes"
                    raise InputError(_FROZEN.format(name=key[0], unknown=unknown))

    def _changing(self) -> tuple[list[Unknown], list[Any]]:
        """The functions that a run changes, and the other objects that it does."""
        functions = [own._replace(prescribed=np.asarray) for own in _unknowns(self._maps)]
        functions, others = functions or [Unknown("the control", self._control)], []
        for item in computed_from_controls(self._forward, blocks.parts(self._control)):
            try:
                self._backend.space(item, "It")
            except InputError:
                others.append(item)
            else:
                functions.insert(0, Unknown(_TAPED, item))
        return functions, others

    def _fingerprint(self, items: list[Any]) -> object:
        arrays = [checksum(item) for item in items if isinstance(item, np.ndarray)]
        return arrays, Checksums(self._backend, self._space, filter(is_ufl, items)).fingerprint()


class IndependenceCheck:
    """The tests that the data of one problem are independent of its unknowns.

    Collective, as are the methods.

    Args:
        backend: The FEniCS stack.
        maps: The forward maps.
        weight: The functions and constants in the TV weight.
        misfit: Those in the misfit, apart from the unknowns themselves.
        measured: Those in each measurement, apart from the functions that it measures.
    """

    def __init__(
        self,
        backend: Backend,
        maps: Sequence[StateMap],
        weight: Checksums,
        misfit: Checksums,
        measured: Sequence[Checksums],
    ):
        self._backend, self._comm, self._control = backend, maps[0].comm, maps[0].control
        self._maps = _named(maps)
        self._checksums, self._measured = (weight, misfit), list(dict.fromkeys(measured))
        self._is_new = True

    def check_data(self) -> None:
        """Test the forms, the Dirichlet data and the weight. This needs no solve."""
        self._trials().require_independent(list(self._data()), thorough=self._is_new)
        self._is_new = False

    def check_users(self) -> None:
        """Test that users' maps depend on their argument alone. The maps must be refreshed."""
        kinds = UserMap, UserNonlinearMap
        users = {name: f for name, f in self._maps.items() if isinstance(f, kinds)}
        if users:
            # A start without a state is reported by the run, which may be given another.
            affine = all(forward.affine for forward in self._maps.values())
            with nullcontext() if affine else suppress(SolverError):
                self._check_users(users)

    def _check_users(self, users: Mapping[str, UserMap | UserNonlinearMap]) -> None:
        # True states have the size at which a dependence on them would matter.
        size = len(self._backend.read(self._control))
        control = np.random.default_rng(self._comm.rank).uniform(0.5, 1.0, size)
        control *= max(user.scale for user in users.values())
        trials, first = [(self._control, control)], {}
        present = self._backend.read(self._control)  # A nonlinear map may have no state elsewhere.
        for name, forward in self._maps.items():
            with self._holding([]):
                first[name] = forward.linearise_all(control if forward.affine else present)
            trials += zip(forward.outputs, first[name].states, strict=True)
        for name, user in users.items():
            at, states = first[name].control, first[name].states
            with self._holding([]):
                gradient = first[name].adjoint(states).gradient
            with self._holding(trials):
                same = self._agree(states[0], user.linearise(at).states[0])
            with self._holding(trials):
                same &= self._agree(gradient, first[name].adjoint(states).gradient)
            if not same:
                raise InputError(
                    f"The results of {name} depend on the values in the control function or in a "
                    "state, not only on the array that it is given. Maps cannot feed each other: "
                    "call the other map's apply and adjoint from within this one."
                )

    def _data(self) -> Iterator[tuple[Fingerprint, str]]:
        """What has to be constant, and a message for the unknown that it follows."""
        for name, forward in self._maps.items():
            for part, fingerprint in forward.data():
                verb = "depend" if part == "bcs" else "depends"
                advice = _ADVICE.get(part, _CHAINED)
                yield fingerprint, f"In {name}, {part} {verb} on {{}}. {advice}"
        for checksums in self._measured:
            yield (
                checksums.fingerprint,
                "A measurement must be linear in the unknowns, but has {} among its data "
                "or factors.",
            )
        weight, misfit = self._checksums
        yield weight.fingerprint, "weight must not depend on the control or the state, but has {}."
        yield (
            misfit.fingerprint,
            "misfit has a view or an Expression of {}, which cannot be differentiated. Write it "
            "in that function itself, with ufl.split(y) or y[i] for its parts.",
        )

    def _trials(self) -> Trials:
        return Trials(self._backend, self._comm, list(_unknowns(self._maps)))

    def _holding(self, trials: Sequence[tuple[Function, Floats]]) -> AbstractContextManager[None]:
        """Give functions other values, and afterwards put all unknowns back."""
        return self._trials().holding([(Unknown("", f), values) for f, values in trials])

    def _agree(self, first: Floats, second: Floats) -> bool:
        error, size = total(self._comm, [(first - second) @ (first - second), first @ first])
        return bool(error <= (10 * USER_MAP_ERROR) ** 2 * size)


def require_distinct(backend: Backend, maps: Sequence[StateMap]) -> None:
    """Refuse unknowns that share their memory. Collective."""
    pairs = itertools.combinations(_unknowns(_named(maps)), 2)
    with shared_errors(maps[0].comm):
        for (name, function, _), (other, twin, _) in pairs:
            shared = set(map(id, blocks.parts(function))) & set(map(id, blocks.parts(twin)))
            if shared or backend.aliases(function, twin):
                raise InputError(
                    f"{name.capitalize()} and {other} share their values. Each needs a function "
                    "of its own."
                )


def _named(maps: Sequence[StateMap]) -> dict[str, StateMap]:
    if len(maps) == 1:
        return {"the forward map": maps[0]}
    return {f"forward[{i}]": forward for i, forward in enumerate(maps)}


def _unknowns(maps: dict[str, StateMap]) -> Iterator[Unknown]:
    """Each function that a solve with some maps writes."""
    for forward in itertools.islice(maps.values(), 1):
        yield Unknown("the control", forward.control)
    for name, forward in maps.items():
        for index, function in enumerate(forward.outputs):
            if not blocks.same(function, forward.control):
                kind = "a snapshot" if index else "the state"
                yield Unknown(f"{kind} of {name}", function, forward.prescribed)
