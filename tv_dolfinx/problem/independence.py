"""Refuses data that follow the unknowns: the control, a state or a snapshot.

The solvers take everything in a forward map's forms for constant, so such a dependence would be
frozen, and the answer be that of another problem. It can hide in a view, in shared memory, in a
legacy ``Expression`` or in a user's code. So it is looked for by experiment: the unknowns are given
other values for a moment, and the data must stay as they were.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress

import numpy as np

from ..core.arrays import Floats
from ..errors import InputError, SolverError
from ..forms import blocks
from ..forms.backend import Backend
from ..forms.checksums import Checksums
from ..forward.contract import Fingerprint, StateMap
from ..forward.user import UserMap
from ..forward.user_nonlinear import UserNonlinearMap
from ..handles import Function
from ..optimality.tolerances import USER_MAP_ERROR
from ..parallel.sharing import anywhere, shared_errors, total

_CHAINED = (
    "Maps cannot feed each other, and the control enters only as itself, in L or initial. Solve "
    "coupled equations as one PDE on a mixed space, or use a copy for fixed values."
)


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

    def check_data(self) -> None:
        """Test the forms, the Dirichlet data and the weight. This needs no solve."""
        unknowns = list(_unknowns(self._maps))
        trials = [(f, self._other_values(f, owner, k)) for k, (_, f, owner) in enumerate(unknowns)]
        data = list(self._data())
        before = [fingerprint() for fingerprint, _ in data]
        with self._holding(trials):
            after = [fingerprint() for fingerprint, _ in data]
        if not anywhere(self._comm, before != after):
            return
        for (fingerprint, message), old in zip(data, before, strict=True):
            if anywhere(self._comm, fingerprint() != old):  # These data change by themselves.
                continue
            for (name, _, _), trial in zip(unknowns, trials, strict=True):
                with self._holding([trial]):
                    if anywhere(self._comm, fingerprint() != old):
                        raise InputError(message.format(name))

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
                yield fingerprint, f"In {name}, {part} {verb} on {{}}. {_CHAINED}"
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

    def _other_values(self, function: Function, owner: StateMap | None, index: int) -> Floats:
        """Values unlike the present ones, except where Dirichlet data say what a solve writes."""
        present = self._backend.read(function)
        largest = np.abs(present).max(initial=0.0, where=np.isfinite(present))
        values = np.full_like(present, (1.37 + index) * largest + 0.61 * (1 + index))
        return values if owner is None else owner.prescribed(values)

    @contextmanager
    def _holding(self, trials: Sequence[tuple[Function, Floats]]) -> Iterator[None]:
        """Give functions other values, and afterwards put all unknowns back."""
        saved = [
            (function, self._backend.read(function)) for _, function, _ in _unknowns(self._maps)
        ]
        try:
            for function, values in trials:
                self._backend.write(function, values)
            yield
        finally:
            for function, values in saved:
                self._backend.write(function, values)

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


def _unknowns(maps: dict[str, StateMap]) -> Iterator[tuple[str, Function, StateMap | None]]:
    """Each function that a solve writes, with its name and its map."""
    control = next(iter(maps.values())).control
    yield "the control", control, None
    for name, forward in maps.items():
        for index, function in enumerate(forward.outputs):
            if not blocks.same(function, control):
                yield f"{'a snapshot' if index else 'the state'} of {name}", function, forward
