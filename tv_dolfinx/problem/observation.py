"""Reading a misfit: its terms, and which outputs of the forward maps they observe."""

from __future__ import annotations

import numbers

from mpi4py import MPI

from ..errors import InputError
from ..forms import dependence
from ..forms.backend import Backend, FormOptions
from ..forward.contract import StateMap
from ..forward.identity import IdentityMap
from ..handles import Form, Function
from ..interface.facade import inside
from ..misfits.contract import Term
from ..misfits.functional import form_term
from ..misfits.sums import BuiltInMisfit, Misfits, ScaledTerm, TotalMisfit, flatten
from .stack import Stack

_NO_STATE = (
    "misfit does not contain the state. Write it in the very function that the forward map got as "
    "state=, for each forward map."
)


def observe(
    backend: Backend, maps: list[StateMap], misfit: Misfits
) -> tuple[Stack, TotalMisfit, list[Term]]:
    """Find the outputs that the misfit depends on, and prepare it as a function of them."""
    control, comm = maps[0].control, maps[0].comm
    outputs = [function for forward in maps for function in forward.outputs]
    given = len(maps)
    if not any(function is control for function in outputs):
        maps, outputs = [*maps, IdentityMap(backend, control)], [*outputs, control]
    options = next((f.options for f in maps if f.options is not None), FormOptions())
    terms: list[Term] = []
    has_zero = False
    for leaf, factors in flatten(misfit):
        if isinstance(leaf, BuiltInMisfit):
            pieces = [inside(leaf)]
        elif isinstance(leaf, numbers.Real) and leaf == 0:
            pieces, has_zero = [], True
        else:
            dependence.require_form(backend, leaf, 0, "misfit")
            forms = dependence.by_mesh(backend, leaf)
            has_zero |= sum(len(form.integrals()) for form in forms) < len(leaf.integrals())
            pieces = _form_terms(backend, comm, forms, outputs, options)
        terms += [ScaledTerm(comm, term, factors) if factors else term for term in pieces]
    seen = {id(function) for term in terms for function in term.functions}
    observed = [[i for i, f in enumerate(forward.outputs) if id(f) in seen] for forward in maps]
    if has_zero and not terms:
        raise InputError(f"{_NO_STATE} All its terms are zero.")
    # UFL drops the functions from a term that is multiplied by zero, so any map's may have gone.
    if not seen <= set(map(id, outputs)) or not (has_zero or all(observed[:given])):
        raise InputError(_NO_STATE)
    used = [i for i, which in enumerate(observed) if which]
    stack = Stack(backend, [maps[i] for i in used], [observed[i] for i in used])
    places = dict(zip(map(id, stack.functions), stack.slices, strict=True))
    slices = [[places[id(function)] for function in term.functions] for term in terms]
    return stack, TotalMisfit(terms, slices), terms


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
    functions = [[f for f in outputs if dependence.contains(form, f)] for form in forms]
    if forms and not any(functions):
        raise InputError(_NO_STATE)
    # A constant part counts as a function of what the rest depends on.
    return [
        form_term(backend, comm, form, own or next(filter(None, functions)), options)
        for form, own in zip(forms, functions, strict=True)
    ]
