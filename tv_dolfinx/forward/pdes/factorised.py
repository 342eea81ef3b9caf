"""What the maps that solve a PDE have in common: factorisations that they own or share."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Generic, TypeVar

from ...core.arrays import Floats
from ...errors import InputError
from ...forms import dependence
from ...forms.backend import Backend, FormOptions
from ...forms.quadrature import with_fixed_quadrature
from ...handles import KSP, Form, Function
from ..equations.dirichlet import Dirichlet
from ..equations.operator import FormOperator, Operator
from ..equations.source import Source
from ..state_map import BuiltInMap, CountsSolves, Fingerprint, StateMap

_Operator = TypeVar("_Operator", bound=Operator)
_Map = TypeVar("_Map", bound="FactorisedMap[Any]")
_Self = TypeVar("_Self", bound="BuiltInPDE[Any]")


class FactorisedMap(StateMap, Generic[_Operator]):
    """A map with Dirichlet conditions and PETSc solvers, which it may share with others."""

    options: FormOptions
    dirichlet: Dirichlet

    def __init__(
        self, backend: Backend, state: Function, control: Function, options: FormOptions
    ) -> None:
        super().__init__(backend, state, control)
        self.options = options
        self._operators: Sequence[_Operator] = ()

    @property
    def operators(self) -> Sequence[_Operator]:
        """The PDE's own operator comes first."""
        if not self._operators:
            raise InputError("This PDE was closed. Build a new one.")
        return self._operators

    def use(self, *operators: _Operator) -> None:
        self._operators = operators
        for operator in operators:
            operator.users += 1

    def close(self) -> None:
        for operator in self._operators:
            operator.users -= 1
            if not operator.users:
                operator.close()
        self._operators = ()

    def counters(self) -> Sequence[CountsSolves]:
        return self._operators

    def data(self) -> Iterator[tuple[str, Fingerprint]]:
        yield "bcs", self.dirichlet.fingerprint

    def prescribed(self, values: Floats) -> Floats:
        return self.dirichlet.imposed(values)


class LinearFormsMap(FactorisedMap[FormOperator]):
    """A map that is given by bilinear forms, and by sources that are affine in the control."""

    _sources: dict[str, Source | None]
    nonlinear_twin = "NonlinearPDE"

    def data(self) -> Iterator[tuple[str, Fingerprint]]:
        for operator in self._operators:
            yield "the bilinear form", operator.checksums.fingerprint
        for name, source in self._sources.items():
            if source is not None:
                yield name, source.checksums.fingerprint
        yield from super().data()

    def integral_types(self, control: Function) -> set[str]:
        forms = [source.form for source in self._sources.values() if source]
        return dependence.integral_types(self.backend, forms, control)

    def _bilinear(self, form: Form, name: str) -> Form:
        """A user's bilinear form, checked."""
        form = dependence.read_form(self.backend, form, 2, self.space, name)
        if dependence.contains(form, self.control) or dependence.contains(form, self.state):
            raise InputError(
                f"{name} must contain neither the control nor the state: the state has to be "
                "affine in the control, which enters through the right-hand side only. For an "
                f"unknown coefficient, use {self.nonlinear_twin}."
            )
        return with_fixed_quadrature(self.backend, form, self.options)

    def _source(self, form: Form, name: str) -> Source:
        """A user's linear form, checked and assembled."""
        form = dependence.read_form(self.backend, form, 1, self.space, name)
        if dependence.contains(form, self.state):
            raise InputError(
                f"{name} must be affine in the control and free of the state. Move terms with "
                "the state into a, or use a separate function for old values."
            )
        dependence.require_no_views(self.backend, self.comm, form, self.state, name)
        if dependence.degree(self.backend, form, [self.control]) > 1:
            raise InputError(
                f"{name} must be affine in the control, such as (u + f) * v * dx. It has a power, "
                f"a product or a nonlinear function of the control: use {self.nonlinear_twin}."
            )
        return Source(self.backend, form, self.control, self.options, name)


class BuiltInPDE(BuiltInMap[_Map]):
    """The public face of a `FactorisedMap`."""

    @property
    def solver(self) -> KSP:
        """The ``PETSc.KSP`` that solves the PDE; a serial one if each rank has the factors.

        It stays the same object until the PDE is closed or dropped, and raises an error after that.
        """
        return self._inner.operators[0].solver.ksp

    def close(self) -> None:
        """Free the factorisation, unless another experiment still uses it. Collective."""
        self._inner.close()

    def __enter__(self: _Self) -> _Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
