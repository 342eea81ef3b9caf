"""Rewriting the integrands of a complex form, where UFL's own rules do not serve."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from types import ModuleType

from ..handles import Expression, Form
from .backend import Backend

_MAX_FACTORS = 8


def rewritten(backend: Backend, form: Form, rule: Callable[[Expression], Expression]) -> Form:
    """The form with ``rule`` applied to every node of its integrands, from the leaves up."""
    known: dict[int, Expression] = {}

    def visit(node: Expression) -> Expression:
        if id(node) not in known:
            operands = [visit(operand) for operand in node.ufl_operands]
            changed = any(map(operator.is_not, operands, node.ufl_operands))
            known[id(node)] = rule(rebuilt(node, *operands) if changed else node)
        return known[id(node)]

    return backend.ufl.Form([i.reconstruct(visit(i.integrand())) for i in form.integrals()])


def rebuilt(node: Expression, *operands: Expression) -> Expression:
    """A node of the same kind with other operands."""
    return node._ufl_expr_reconstruct_(*operands)


def kind_of(node: Expression) -> str:
    return str(node._ufl_class_.__name__)


def with_smooth_moduli(backend: Backend, form: Form) -> Form:
    """The form with each ``abs`` written out, since UFL's derivative is for real numbers."""
    ufl = backend.ufl
    squares: dict[int, tuple[Expression, Expression]] = {}  # Each modulus, with its square.

    def rule(node: Expression) -> Expression:
        if kind_of(node) == "Abs" and not (node.ufl_shape or node.ufl_free_indices):
            (number,) = node.ufl_operands
            square = ufl.real(number * ufl.conj(number))
            modulus = ufl.conditional(ufl.ne(square, 0), ufl.real(ufl.sqrt(square)), 0)
            squares[id(modulus)] = modulus, square
            return modulus
        if kind_of(node) == "Power" and id(node.ufl_operands[0]) in squares:
            exponent = whole_exponent(node)
            if exponent and exponent % 2 == 0:
                return squares[id(node.ufl_operands[0])][1] ** (exponent // 2)
        return node

    return rewritten(backend, form, rule)


def with_powers_as_products(backend: Backend, form: Form) -> Form:
    """C's complex power takes logarithms, so a negative number's cube would not be real."""

    def rule(node: Expression) -> Expression:
        exponent = whole_exponent(node) if kind_of(node) == "Power" else 0
        if not 1 < exponent <= _MAX_FACTORS:
            return node
        return functools.reduce(backend.ufl.classes.Product, [node.ufl_operands[0]] * exponent)

    return rewritten(backend, form, rule)


def exceeds(ufl: ModuleType, first: Expression, second: Expression) -> Expression:
    """The condition that one real part is above another, written without an ordering.

    FFCx 0.10 gives a real part the complex type, which C can test for equality but cannot order.
    """
    difference = ufl.real(first - second)
    return ufl.And(ufl.eq(abs(difference), difference), ufl.ne(difference, 0))


def without_orderings(backend: Backend, form: Form) -> Form:
    """The form with `exceeds` in the place of each comparison of real or imaginary parts."""
    ufl = backend.ufl

    def rule(node: Expression) -> Expression:
        kind = kind_of(node)
        if kind not in ("GT", "LT", "GE", "LE"):
            return node
        first, second = node.ufl_operands if kind in ("GT", "GE") else node.ufl_operands[::-1]
        above = exceeds(ufl, first, second)
        level = ufl.eq(ufl.real(first), ufl.real(second))
        return above if kind in ("GT", "LT") else ufl.Or(above, level)

    return rewritten(backend, form, rule)


def real_stand_in(backend: Backend, form: Form) -> Form:
    """A form of the same polynomial degrees without complex numbers, which UFL takes for real."""
    ufl = backend.ufl

    def rule(node: Expression) -> Expression:
        if kind_of(node) == "ComplexValue":
            return ufl.as_ufl(abs(node.value()))
        return ufl.real(*node.ufl_operands) if kind_of(node) == "Imag" else node

    return rewritten(backend, form, rule)


def whole_exponent(power: Expression) -> int:
    """The exponent of a power if it is a positive whole number, and otherwise zero."""
    exponent = getattr(power.ufl_operands[1], "_value", 0)
    whole = not isinstance(exponent, complex) and exponent > 0 and exponent == int(exponent)
    return int(exponent) if whole else 0
