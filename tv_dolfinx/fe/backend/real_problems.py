"""Making a form whose numbers are all real behave on a complex build as it does on a real one."""

from __future__ import annotations

import numpy as np
import ufl

from ...errors import InputError
from ...forms import conjugates
from ...forms.backend import Backend
from ...forms.pairs import IMAGINARY, has_imaginary_part
from ...forms.rewriting import exceeds, kind_of, rewritten
from ...handles import Expression, Form
from .. import compat
from . import dofs

# The functions that have no real value for some real numbers.
_BRANCHING = {"Sqrt", "Ln", "Power", "Acos", "Asin", "BesselY", "BesselK"}


class RealDomain:
    """Watches whether the numbers in a form are real. Collective, as is `update`.

    On a real build, the root or the logarithm of a negative unknown is NaN, and the step that led
    there is shortened. Here it would be a complex number. So while all the form's numbers are real,
    NaN is added to such a value.

    Attributes:
        form: The form to assemble.
    """

    def __init__(self, backend: Backend, form: Form) -> None:
        domain = form.ufl_domains()[0]
        self._comm, self._real_only = domain.ufl_cargo().comm, conjugates.is_real_only(form)
        self._terminals = [*form.coefficients(), *form.constants()]
        self._complex_literal = bool(ufl.algorithms.extract_type(form, ufl.classes.ComplexValue))
        self._penalty = compat.fem.Constant(domain, 0j)
        self.form = form if self._complex_literal else rewritten(backend, form, self._guarded)
        self._is_guarded = any(constant is self._penalty for constant in self.form.constants())
        self.update()

    def update(self) -> None:
        """Look at the present numbers, before an assembly.

        Raises:
            InputError: If the form is for real problems only, and its data are complex.
        """
        if self._real_only:
            data = [terminal for terminal in self._terminals if not dofs.is_private(terminal)]
            if self._complex_literal or self._any_complex(data):
                raise InputError(conjugates.SWAPPED)
        if self._is_guarded:
            self._penalty.value = 0.0 if self._any_complex(self._terminals) else np.nan

    def _any_complex(self, terminals: list[Expression]) -> bool:
        return has_imaginary_part(self._comm, [dofs.storage(terminal) for terminal in terminals])

    def _guarded(self, node: Expression) -> Expression:
        if kind_of(node) not in _BRANCHING or _is_whole_power(node):
            return node
        if not any(map(dofs.is_private, ufl.algorithms.extract_coefficients(node))):
            return node
        unreal = exceeds(ufl, abs(ufl.imag(node)), IMAGINARY * abs(ufl.real(node)))
        return node + ufl.conditional(unreal, self._penalty, 0)


def _is_whole_power(node: Expression) -> bool:
    if kind_of(node) != "Power":
        return False
    exponent = node.ufl_operands[1]
    return isinstance(exponent, ufl.classes.RealValue) and float(exponent).is_integer()
