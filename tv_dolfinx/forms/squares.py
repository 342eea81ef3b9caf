"""Recognising a functional that is a sum of squares, and so non-negative for every state."""

from __future__ import annotations

import re

from ..handles import Expression, Form, Function
from .backend import Backend

_NEVER_NEGATIVE = {"Abs", "Exp", "Sqrt", "Zero"}


def square_weights(
    backend: Backend, form: Form, unknowns: list[Function]
) -> list[Expression] | None:
    """Constants and DG0 functions such that the form is non-negative if they are.

    None if the form's shape does not show that.
    """
    weights: list[Expression] = []

    def non_negative(node: Expression) -> bool:
        kind, operands = node._ufl_class_.__name__, node.ufl_operands
        if kind in ("Product", "Division"):
            return all(map(non_negative, _unpaired(node)))
        if kind in ("Sum", "Conj"):
            return all(map(non_negative, operands))
        if kind == "Real":  # That of a square may be negative, unlike that of a number's modulus.
            return operands[0]._ufl_class_.__name__ == "Inner" and non_negative(operands[0])
        if kind in ("Inner", "Dot"):
            return _spelling(operands[0]) == _spelling(operands[1])
        if kind == "Power":
            return getattr(operands[1], "_value", 1) % 2 == 0 or non_negative(operands[0])
        if kind in ("IntValue", "FloatValue"):
            return bool(node.value() >= 0)
        if kind not in ("Constant", "Coefficient") or any(node is other for other in unknowns):
            return kind in _NEVER_NEGATIVE
        weights.append(node)
        return kind == "Constant" or backend.is_dg0(node.ufl_function_space())

    return weights if all(non_negative(i.integrand()) for i in form.integrals()) else None


def _unpaired(product: Expression) -> list[Expression]:
    """The factors and divisors that do not occur an even number of times."""
    single: list[Expression] = []
    pending = [product]
    while pending:
        node = pending.pop()
        if node._ufl_class_.__name__ in ("Product", "Division", "Conj"):  # A misfit is real.
            pending += node.ufl_operands
        elif twins := [k for k, other in enumerate(single) if _spelling(other) == _spelling(node)]:
            del single[twins[0]]
        else:
            single.append(node)
    return single


def _spelling(node: Expression) -> str:
    """Equal for two expressions that differ only in the names of their own indices."""
    names = {str(free): f"free {free}" for free in node.ufl_free_indices}
    return re.sub(
        r"\bIndex\((\d+)\)", lambda m: names.setdefault(m[1], str(len(names))), repr(node)
    )
