"""Complex forms, sorted by which of their test and trial functions are conjugated.

The derivative of a real misfit, or of an equation with ``conj(y)`` in it, is linear only for real
factors. FFCx compiles no such form. But its real part is that of two forms that FFCx does compile,
one for the trial function and one for its conjugate (Wirtinger's calculus). Basis functions are
real, so a conjugate on one changes no assembled number, only the meaning of that number.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import ufl

from ...errors import InputError
from ...forms.rewriting import kind_of, rebuilt
from ...handles import Expression, Form, Integral

#: The numbers of the arguments that are conjugated: 0 for the test function, 1 for the trial.
_Key = frozenset[int]
_Terms = dict[_Key, Expression]


class Parts(NamedTuple):
    """Forms A and B such that a form's real part is that of ``A(w, v) + B(conj(w), v)``."""

    plain: Form
    conjugate: Form


def real_part(form: Form) -> Parts:
    """Split a linear or a bilinear form."""
    plain: list[Integral] = []
    conjugate: list[Integral] = []
    for integral in ufl.algorithms.expand_derivatives(form).integrals():
        # A term whose test function is not conjugated is replaced by its own conjugate.
        sorter = _Sorter(marks_trial=False)
        terms = _added(sorter.terms(integral.integrand(), flag) for flag in (False, True))
        for found, key in ((plain, frozenset([0])), (conjugate, frozenset([0, 1]))):
            found += [integral.reconstruct(terms[key])] if key in terms else []
    return Parts(ufl.Form(plain), ufl.Form(conjugate))


def with_conjugate_test(form: Form) -> Form:
    """A user's equation, in which a term such as ``u * v * dx`` stands for ``inner(u, v) * dx``."""
    integrals = []
    for integral in form.integrals():
        integrand = ufl.algorithms.expand_derivatives(integral.integrand())
        terms = _Sorter(marks_trial=True).terms(integrand, False)
        if all(0 in key for key in terms):
            integrals.append(integral)
        else:
            first, *others = terms.values()
            integrals.append(integral.reconstruct(sum(others, first)))
    return ufl.Form(integrals)


class _Sorter:
    """Writes an integrand as a sum in which the test function always has a conjugate.

    The trial function has one only if it had one and ``marks_trial`` is true.
    """

    def __init__(self, marks_trial: bool) -> None:
        self._marks_trial = marks_trial
        self._known: dict[tuple[int, bool], _Terms] = {}
        self._has_argument: dict[int, bool] = {}

    def terms(self, node: Expression, conjugated: bool) -> _Terms:
        """The terms of a node, or of its conjugate."""
        if (id(node), conjugated) not in self._known:
            self._known[id(node), conjugated] = self._sort(node, conjugated)
        return self._known[id(node), conjugated]

    def _sort(self, node: Expression, conjugated: bool) -> _Terms:
        kind, operands = kind_of(node), node.ufl_operands
        if kind == "Zero":
            return {}
        if not self._contains_argument(node):
            return {frozenset(): ufl.conj(node) if conjugated else node}
        if kind in ("Argument", "Grad"):
            return self._argument(node, conjugated)
        if kind in ("Conj", "Variable"):
            return self.terms(operands[0], conjugated != (kind == "Conj"))
        if kind in ("Real", "Imag"):
            factors = zip(
                (False, True), (0.5, 0.5) if kind == "Real" else (-0.5j, 0.5j), strict=True
            )
            return _added(
                {key: factor * term for key, term in self.terms(operands[0], flag).items()}
                for flag, factor in factors
            )
        if kind == "Sum":
            return _added(self.terms(operand, conjugated) for operand in operands)
        if kind in ("Product", "Division"):
            pairs = itertools.product(*(self.terms(o, conjugated).items() for o in operands))
            return _added({i | j: rebuilt(node, a, b)} for (i, a), (j, b) in pairs)
        if kind in ("ListTensor", "Conditional"):
            fixed, entries = operands[: kind == "Conditional"], operands[kind == "Conditional" :]
            found = [self.terms(entry, conjugated) for entry in entries]
            return {
                key: rebuilt(
                    node, *fixed, *map(dict.get, found, itertools.repeat(key), map(_zero, entries))
                )
                for key in dict.fromkeys(itertools.chain(*found))
            }
        if any(map(self._contains_argument, operands[1:])):
            raise InputError(f"A complex form cannot have a test or trial function in a {kind}.")
        terms = self.terms(operands[0], conjugated)  # Indexing, a sum over an index, or a side.
        return {key: rebuilt(node, term, *operands[1:]) for key, term in terms.items()}

    def _argument(self, node: Expression, conjugated: bool) -> _Terms:
        (argument,) = ufl.algorithms.extract_type(node, ufl.classes.Argument)
        marked = argument.number() == 0 or (conjugated and self._marks_trial)
        return {frozenset([argument.number()] * conjugated): ufl.conj(node) if marked else node}

    def _contains_argument(self, node: Expression) -> bool:
        if id(node) not in self._has_argument:
            found = kind_of(node) == "Argument" or any(
                map(self._contains_argument, node.ufl_operands)
            )
            self._has_argument[id(node)] = found
        return self._has_argument[id(node)]


def _added(summands: Iterable[_Terms]) -> _Terms:
    total: _Terms = {}
    for terms in summands:
        for key, term in terms.items():
            total[key] = total[key] + term if key in total else term
    return total


def _zero(like: Expression) -> Expression:
    return ufl.classes.Zero(like.ufl_shape, like.ufl_free_indices, like.ufl_index_dimensions)
