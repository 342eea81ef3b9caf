"""Forward maps, misfits and the graph, joined into what the solvers work with."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from ..errors import InputError
from ..graph.arrays import Floats, Ints
from ..solvers.checkpoint import label_cells
from ..optimality.domain import Domain
from ..parallel.sharing import anywhere, require_finite
from ..forms import dependence
from ..forms.dependence import Watch
from ..forms.backend import Backend, FormOptions, require_control
from ..forms.dual_graph import GatheredGraph, cell_volumes
from .feedback import Feedback, require_distinct
from ..forward.contract import Forward, ForwardMap, Identity, UserForward
from ..misfits.functional import ScaledTerm, Term, TotalMisfit, flatten, form_term


class Stack:
    """Forward maps with one control, whose observed outputs are laid end to end.

    Args:
        backend: The FEniCS stack.
        maps: The forward maps.
        observed: For each, the indices of its observed outputs.

    Attributes:
        functions: The observed outputs.
        slices: Where each of them is in the whole state.
    """

    def __init__(self, backend: Backend, maps: Sequence[Forward], observed: Sequence[list[int]]):
        self.parts = list(zip(maps, observed, strict=True))
        self.functions = [forward._outputs[i] for forward, which in self.parts for i in which]
        ends = np.cumsum([len(backend.read(function)) for function in self.functions])
        self.slices = [slice(a, b) for a, b in zip([0, *ends[:-1]], ends, strict=True)]

    @property
    def num_solves(self) -> int:
        return sum(forward._num_solves for forward, _ in self.parts)

    def offset(self) -> Floats:
        return self._join(lambda forward, which: forward._states(None, which))

    def apply(self, control: Floats) -> Floats:
        return self._join(lambda forward, which: forward._states(control, which))

    def responses(self, labels: Ints, count: int) -> Floats:
        return self._join(lambda forward, which: forward._responses(labels, count, which))

    def adjoint(self, load: Floats) -> Floats:
        loads = (load[where] for where in self.slices)
        first, *others = [
            f._adjoint([next(loads) for _ in which], which) for f, which in self.parts
        ]
        return sum(others, first)

    def rounding(self, state: Floats) -> float:
        outputs = (state[where] for where in self.slices)
        return sum(f._rounding([next(outputs) for _ in which]) for f, which in self.parts)

    def _join(self, outputs: Callable[[Forward, list[int]], list[Floats]]) -> Floats:
        arrays = [array for forward, which in self.parts for array in outputs(forward, which)]
        return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=-1)


def forward_maps(backend: Backend, forward: Any) -> list[Forward]:
    """The user's forward map or list of them, checked."""
    maps: list[Forward] = []
    for given in forward if isinstance(forward, list | tuple) else [forward]:
        if not isinstance(given, ForwardMap):
            raise InputError(
                "forward must be a LinearPDE, TransientPDE, Identity or an object with control, "
                f"state, apply and adjoint, not {type(given).__name__}."
            )
        if not isinstance(given, Identity) and given.state is given.control:
            raise InputError("state and control must be two functions; or use Identity(u).")
        maps.append(given if isinstance(given, Forward) else UserForward(backend, given))
    if not maps or any(other.control is not maps[0].control for other in maps):
        raise InputError("forward must hold at least one map, all with the same control function.")
    if len({id(other.state) for other in maps}) < len(maps):
        raise InputError("Each experiment in forward needs a state function of its own.")
    return maps


def observe(
    backend: Backend, maps: list[Forward], misfit: Any, identity: type[Identity]
) -> tuple[Stack, TotalMisfit, list[Term]]:
    """Find the outputs that the misfit depends on, and prepare it as a function of them."""
    control, comm = maps[0].control, maps[0]._comm
    outputs = [function for forward in maps for function in forward._outputs]
    given = len(maps)
    if not any(function is control for function in outputs):
        maps, outputs = [*maps, identity(control)], [*outputs, control]
    options = next((f._options for f in maps if hasattr(f, "_options")), FormOptions())
    terms: list[Term] = []
    has_zero = False
    for leaf, factors in flatten(misfit):
        if isinstance(leaf, Term):
            pieces = [leaf]
        elif isinstance(leaf, numbers.Real) and leaf == 0:
            pieces, has_zero = [], True
        else:
            dependence.require_form(backend, leaf, 0, "misfit")
            forms = dependence.by_mesh(backend, leaf)
            has_zero |= sum(len(form.integrals()) for form in forms) < len(leaf.integrals())
            pieces = _form_terms(backend, comm, forms, outputs, options)
        terms += [ScaledTerm(comm, term, factors) if factors else term for term in pieces]
    seen = {id(function) for term in terms for function in term._functions}
    observed = [[i for i, f in enumerate(forward._outputs) if id(f) in seen] for forward in maps]
    if has_zero and not terms:
        raise InputError(f"{_NO_STATE} All its terms are zero.")
    # UFL drops the functions from a term that is multiplied by zero, so any map's may have gone.
    if not seen <= set(map(id, outputs)) or not (has_zero or all(observed[:given])):
        raise InputError(_NO_STATE)
    used = [i for i, which in enumerate(observed) if which]
    stack = Stack(backend, [maps[i] for i in used], [observed[i] for i in used])
    places = dict(zip(map(id, stack.functions), stack.slices, strict=True))
    slices = [[places[id(function)] for function in term._functions] for term in terms]
    return stack, TotalMisfit(terms, slices), terms


def _form_terms(
    backend: Backend, comm: MPI.Comm, forms: list[Any], outputs: list[Any], options: FormOptions
) -> list[Term]:
    """The terms of a functional, given as one form for each mesh."""
    for form in forms:
        for function in outputs:
            dependence.require_no_views(backend, comm, form, function, "misfit")
    functions = [[f for f in outputs if dependence.contains(form, f)] for form in forms]
    if forms and not any(functions):
        raise InputError(_NO_STATE)
    # A constant part counts as a function of what the rest depends on.
    return [
        form_term(backend, comm, form, own or next(filter(None, functions)), options)
        for form, own in zip(forms, functions, strict=True)
    ]


_NO_STATE = (
    "misfit does not contain the state. Write it in the very function that the forward map got as "
    "state=, for each forward map."
)


class FormModel:
    """The solvers' `Model` for either FEniCS stack. Collective."""

    def __init__(
        self,
        backend: Backend,
        identity: type[Identity],
        forward: Any,
        misfit: Any,
        bounds: tuple[float, float],
        weight: Any,
        boundary: bool,
    ) -> None:
        self._backend, self._maps = backend, forward_maps(backend, forward)
        self._several = isinstance(forward, list | tuple)
        self._control = self._maps[0].control
        self._space = space = backend.space(self._control, "control")
        self._comm = backend.comm(space)
        require_distinct(backend, self._maps)
        self.forward, self.misfit, terms = observe(backend, self._maps, misfit, identity)
        plain = len(self._maps) == 1 and isinstance(self._maps[0], Identity)
        self.separable = plain and all(term._local for term in terms)

        self._bounds, self._weight, self._boundary = bounds, weight, boundary
        expressions = [weight] if isinstance(weight, backend.ufl.classes.Expr) else []
        self._weight_watch = Watch(backend, space, expressions)
        forms = [leaf for leaf, _ in flatten(misfit) if isinstance(leaf, backend.ufl.Form)]
        unknowns = [self._control, *(f for forward in self._maps for f in forward._outputs)]
        data = Watch(backend, backend.space(self._maps[0].state, "state"), forms, unknowns)
        self._feedback = Feedback(backend, self._maps, self._weight_watch, data)
        self._feedback.check_data()
        self._geometry = self._geometry_checksums()
        self._revision, self._revisions = 0, object()
        self._build_graph()
        self.volumes = self.layout.gather(cell_volumes(backend, space))

    def _build_graph(self) -> None:
        gathered = GatheredGraph(self._backend, self._space, self._weight, self._boundary)
        self.layout = gathered.layout
        self.domain = Domain(gathered.graph, *self._bounds, gathered.ground)
        self._weight_watch.accept()
        self._revision += 1

    def _geometry_checksums(self) -> list[int]:
        spaces = [self._space, *(self._backend.space(f.state, "state") for f in self._maps)]
        return [dependence.checksum(self._backend.coordinates(space)) for space in spaces]

    def midpoints(self) -> Floats:
        return self.layout.gather(self._backend.midpoints(self._space))

    def cell_labels(self) -> Ints:
        return self.layout.gather(label_cells(self._backend.node_numbers(self._space)))

    def refresh(self) -> int:
        if anywhere(self._comm, self._geometry != self._geometry_checksums()):
            raise InputError("The mesh has moved. Build the forward map and the problem anew.")
        self._feedback.check_data()
        if self._weight_watch.stale():
            self._build_graph()
        revisions = [forward._refresh() for forward in self._maps], self.misfit.refresh()
        self._feedback.check_users()
        if revisions != self._revisions:
            self._revision, self._revisions = self._revision + 1, revisions
        return self._revision

    def values_of(self, function: Any) -> Floats:
        backend = self._backend
        space = require_control(backend, function, "start")
        if backend.mesh(space) is not backend.mesh(self._space):
            mine, theirs = backend.midpoints(self._space), backend.midpoints(space)
            if anywhere(self._comm, not np.array_equal(mine, theirs)):
                raise InputError("start must be a function on the control's mesh.")
        return backend.read(function)

    def show(self, control: Floats, state: Floats) -> None:
        self._backend.write(self._control, control)
        for function, where in zip(self.forward.functions, self.forward.slices, strict=True):
            self._backend.write(function, state[where])

    def backup(self) -> Callable[[], None]:
        functions = [self._control, *(f for forward in self._maps for f in forward._outputs)]
        saved = [self._backend.read(function) for function in functions]

        def restore() -> None:
            for function, values in zip(functions, saved, strict=True):
                self._backend.write(function, values)

        return restore

    def publish(self, control: Floats) -> tuple[Any, Any, float]:
        backend, values = self._backend, {id(self._control): control}
        for forward in self._maps:
            states = forward._states(control, list(range(len(forward._outputs))))
            values.update(zip(map(id, forward._outputs), states, strict=True))
        self.misfit.refresh()  # The reported misfit is assembled, not expanded.
        misfit = self.misfit.value(np.concatenate([values[id(f)] for f in self.forward.functions]))
        require_finite(self._comm, misfit, "The misfit")
        for function in [self._control, *(f for forward in self._maps for f in forward._outputs)]:
            backend.write(function, values[id(function)])
        copies = []
        for function in [self._control, *(forward.state for forward in self._maps)]:
            copies.append(backend.new(function))
            backend.write(copies[-1], values[id(function)])
        return copies[0], tuple(copies[1:]) if self._several else copies[1], max(misfit, 0.0)
