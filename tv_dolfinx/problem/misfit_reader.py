"""Reading a misfit: its terms, and which outputs of the forward maps they observe."""

from __future__ import annotations

import itertools
import numbers

from mpi4py import MPI

from ..errors import InputError
from ..forms import blocks, dependence
from ..forms.backend import Backend, FormOptions
from ..forward.identity import IdentityMap
from ..forward.stack import ObservedPart, slices_of
from ..forward.state_map import Output, StateMap
from ..handles import Expression, Form, Function
from ..interface.facade import inside
from ..misfits.form_term import form_term
from ..misfits.parts import on_wholes
from ..misfits.sums import BuiltInMisfit, Misfits, ScaledTerm, TotalMisfit, flatten
from ..misfits.term import Term

_NO_STATE = (
    "misfit does not contain the state. Write it in the very function that the forward map got as "
    "state=, for each forward map."
)


class ObservedMisfit:
    """A misfit as a function of what it observes of the maps. Collective, as are the methods.

    A function that only measurements see is kept as their samples.

    Attributes:
        parts: What is observed.
        misfit: The misfit as a function of those, laid end to end.
        convex: Whether no term is known not to be.
        separable: Whether the misfit is a sum over the control's own cells.
        integral_types: For each control, the types of the integrals in which it appears.
    """

    def __init__(self, backend: Backend, maps: list[StateMap], misfit: Misfits) -> None:
        control, self._comm = maps[0].control, maps[0].comm
        plain = any(forward.is_identity for forward in maps)
        sources = maps if plain else [*maps, IdentityMap(backend, control)]
        self._homes = {id(f): Output(m, k) for m in sources for k, f in enumerate(m.outputs)}
        outputs = [function for forward in sources for function in forward.outputs]
        self._terms, has_zero = _read_terms(backend, maps, outputs, misfit)
        self.convex = all(term.convex for term, _ in self._terms)
        seen = {id(function) for term, _ in self._terms for function in term.functions}
        if has_zero and not self._terms:
            raise InputError(f"{_NO_STATE} All its terms are zero.")
        # UFL drops the functions from a term that is multiplied by zero, so a map's may have gone.
        each_seen = all(seen & set(map(id, forward.outputs)) for forward in maps)
        if not seen <= self._homes.keys() or not (has_zero or each_seen):
            raise InputError(_NO_STATE)
        # The components of a vector, or several controls, may be coupled within a cell.
        scalar = backend.is_dg0(backend.space(control, "control"))
        self.separable = (
            plain and scalar and len(maps) == 1 and all(term.local for term, _ in self._terms)
        )
        forms = [term for term, _ in self._terms if term.sensor_matrices is None]
        whole = {id(function) for term in forms for function in term.functions}
        if self.separable or seen != {id(control)}:  # Its samples may be a cost on single cells.
            whole.add(id(control))
        self._sampled = [not whole & set(map(id, term.functions)) for term, _ in self._terms]
        self.integral_types = [
            _integral_types(backend, maps, misfit, part) for part in blocks.parts(control)
        ]
        for k, types in enumerate(self.integral_types):
            if not (types or has_zero):
                raise InputError(f"control[{k}] is in no forward map, and not in the misfit.")
        self._arrange()
        self._revisions: object = None

    def refresh(self) -> object:
        """Read the user's data anew. The returned value changes if a constant Hessian did."""
        sampled = itertools.compress(self._terms, self._sampled)
        revisions = [term.refresh() for term, _ in sampled]
        if revisions and revisions != self._revisions:
            self._arrange()
        self._revisions = revisions
        return revisions, self.misfit.refresh()

    def _arrange(self) -> None:
        parts: dict[tuple[int, int], ObservedPart] = {}
        terms, keys = [], []
        for (term, factors), sampled in zip(self._terms, self._sampled, strict=True):
            sensor_matrices = (
                term.sensor_matrices
                if sampled and term.sensor_matrices
                else [None] * len(term.functions)
            )
            keys.append(
                [
                    (id(f), id(sensors))
                    for f, sensors in zip(term.functions, sensor_matrices, strict=True)
                ]
            )
            for key, sensors in zip(keys[-1], sensor_matrices, strict=True):
                parts[key] = ObservedPart(self._homes[key[0]], sensors)
            term = term.of_samples if sampled else term
            terms.append(ScaledTerm(self._comm, term, factors) if factors else term)
        self.parts = list(parts.values())
        places = dict(zip(parts, slices_of(self.parts), strict=True))
        self.misfit = TotalMisfit(terms, [[places[key] for key in own] for own in keys])


def _integral_types(
    backend: Backend, maps: list[StateMap], misfit: Misfits, control: Function
) -> set[str]:
    """The types of the integrals that have a control in them. A measurement counts as cells."""
    leaves = [leaf for leaf, _ in flatten(misfit)]
    forms = [leaf for leaf in leaves if isinstance(leaf, backend.ufl.Form)]
    found = dependence.integral_types(backend, forms, control)
    measured = [
        f for leaf in leaves if isinstance(leaf, BuiltInMisfit) for f in inside(leaf).functions
    ]
    if any(function is control for function in measured):
        found.add("cell")
    return found.union(*(forward.integral_types(control) for forward in maps))


def _read_terms(
    backend: Backend, maps: list[StateMap], outputs: list[Function], misfit: Misfits
) -> tuple[list[tuple[Term, list[Expression | float]]], bool]:
    """The terms of a misfit with their factors, and whether UFL has dropped some as zero."""
    options = next((f.options for f in maps if f.options is not None), FormOptions())
    terms, has_zero = [], False
    for leaf, factors in flatten(misfit):
        if isinstance(leaf, BuiltInMisfit):
            pieces = [on_wholes(backend, inside(leaf), outputs)]
        elif isinstance(leaf, numbers.Real) and leaf == 0:
            pieces, has_zero = [], True
        else:
            dependence.require_form(backend, leaf, 0, "misfit")
            forms = dependence.by_mesh(backend, leaf)
            has_zero |= sum(len(form.integrals()) for form in forms) < len(leaf.integrals())
            pieces = _form_terms(backend, maps[0].comm, forms, outputs, options)
        terms += [(term, factors) for term in pieces]
    return terms, has_zero


def _form_terms(
    backend: Backend,
    comm: MPI.Comm,
    forms: list[Form],
    outputs: list[Function],
    options: FormOptions,
) -> list[Term]:
    """The terms of a functional, given as one form for each mesh."""
    for form in forms:
        for function in outputs:
            dependence.require_no_views(backend, comm, form, function, "misfit")
    parts = blocks.parts(*outputs)
    functions = [[f for f in parts if dependence.contains(form, f)] for form in forms]
    if forms and not any(functions):
        raise InputError(_NO_STATE)
    # A constant part counts as a function of what the rest depends on.
    terms = []
    for form, found in zip(forms, functions, strict=True):
        own = found or next(filter(None, functions))
        ranks = backend.comm(backend.space(own[0], "state"))
        terms.append(form_term(backend, ranks, form, own, options))
    return [on_wholes(backend, term, outputs) for term in terms]
