"""Equations on a complex build that have the test function first, as in ``inner(v, w)``.

UFL conjugates the second argument of ``inner``, so ``inner(v, w)`` is the conjugate of
``inner(w, v)``. Such "swapped" terms are common in real problems, and the derivative of an energy
has them too. Beside other terms they have one meaning only if all numbers are real. So a form with
one is read as a real build reads it, and is marked, to be refused if anything in it is complex.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

from ..handles import Expression, Form
from .backend import Backend
from .rewriting import kind_of, rewritten

#: Marks, in their metadata, the integrals of a form that holds only for real numbers.
REAL_ONLY = "tv_dolfinx_real_only"
SWAPPED = (
    "The equation has a term in which the test function is not conjugated and another factor is, "
    "as in inner(v, w) or in the derivative of an energy. That is for real problems only, but this "
    "one has complex numbers. Write each term with the test function second, as in inner(w, v)."
)
_REAL_VALUED = {"Abs", "Real", "Imag"}


class _Term(NamedTuple):
    """What a product has: a test function as it is, a conjugated one, or another conjugate."""

    bare_test: bool = False
    conjugate_test: bool = False
    conjugate_factor: bool = False

    @property
    def is_swapped(self) -> bool:
        return self.bare_test and self.conjugate_factor


def unswapped(backend: Backend, residual: Form) -> Form:
    """The conjugate of a whole residual if all its terms are swapped. It has the same roots."""
    if not all(term.is_swapped for term in _terms(backend, residual)):
        return residual
    ufl = backend.ufl
    return ufl.Form([i.reconstruct(ufl.conj(i.integrand())) for i in residual.integrals()])


def without_swapped_terms(backend: Backend, form: Form) -> Form:
    """The form itself if it has no swapped term; otherwise marked, and without conjugates."""
    if not any(term.is_swapped for term in _terms(backend, form)):
        return form
    algorithms, argument = backend.ufl.algorithms, backend.ufl.classes.Argument

    def rule(node: Expression) -> Expression:
        kind = kind_of(node)
        if kind == "Abs":  # The modulus would leave the imaginary part without an equation.
            return node.ufl_operands[0] * backend.ufl.sign(backend.ufl.real(*node.ufl_operands))
        idle = kind == "Conj" or (kind == "Real" and algorithms.extract_type(node, argument))
        return node.ufl_operands[0] if idle else node

    integrals = rewritten(backend, algorithms.expand_derivatives(form), rule).integrals()
    mark = {REAL_ONLY: True}
    return backend.ufl.Form([i.reconstruct(metadata=i.metadata() | mark) for i in integrals])


def is_real_only(form: Form) -> bool:
    """Whether `without_swapped_terms` has marked the form, or one that it was derived from."""
    return any(REAL_ONLY in integral.metadata() for integral in form.integrals())


def _terms(backend: Backend, form: Form) -> set[_Term]:
    """The kinds of term that the form would have if its products were multiplied out."""
    known: dict[tuple[int, bool], set[_Term]] = {}

    def visit(node: Expression, conjugated: bool) -> set[_Term]:
        if (id(node), conjugated) not in known:
            known[id(node), conjugated] = sort(node, conjugated)
        return known[id(node), conjugated]

    def sort(node: Expression, conjugated: bool) -> set[_Term]:
        kind, operands = kind_of(node), node.ufl_operands
        if kind == "Zero":
            return set()
        if kind == "Argument" and node.number() == 0:
            return {_Term(bare_test=not conjugated, conjugate_test=conjugated)}
        if not operands:
            may_be_complex = kind in ("Argument", "Coefficient", "Constant", "ComplexValue")
            return {_Term(conjugate_factor=conjugated and may_be_complex)}
        if kind == "Conj":
            return visit(operands[0], not conjugated)
        if kind in _REAL_VALUED:
            inside = visit(operands[0], False)
            return {t if t.bare_test or t.conjugate_test else _Term() for t in inside}
        if kind in ("Sum", "ListTensor", "Conditional"):
            summands = operands[1:] if kind == "Conditional" else operands
            return set().union(*(visit(summand, conjugated) for summand in summands))
        products = itertools.product(*(visit(operand, conjugated) for operand in operands))
        return {_Term(*map(any, zip(*factors, strict=True))) for factors in products}

    expanded = backend.ufl.algorithms.expand_derivatives(form)
    return set().union(*(visit(integral.integrand(), False) for integral in expanded.integrals()))
