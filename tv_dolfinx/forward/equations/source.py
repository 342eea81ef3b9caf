"""The right-hand side of a linear PDE, kept up to date with the user's data."""

from __future__ import annotations

from ...forms import dependence
from ...forms.backend import Backend, FormOptions
from ...forms.checksums import Checksums
from ...forms.quadrature import with_fixed_quadrature
from ...handles import Form, Function
from ...linalg.matrix import Matrix
from ...parallel.sharing import require_finite
from .equation import Terms


class Source:
    """A linear form that is affine in the control: ``constant + matrix @ u``. Collective.

    Attributes:
        matrix: None if the form does not depend on the control.
        revision: The number of times that the matrix was assembled.
        form: The form, as it was given.
        checksums: Its data, apart from the control.
    """

    def __init__(
        self, backend: Backend, form: Form, control: Function, options: FormOptions, name: str
    ):
        self.form = form
        self._backend, self._name = backend, f"The right-hand side {name}"
        space = backend.space(control, "control")
        self._comm = backend.comm(space)
        form = with_fixed_quadrature(backend, form, options)
        zero = backend.new(control)
        form = dependence.substitute(backend, form, (control, zero))
        self._form = backend.compile(form, options)
        self.checksums = Checksums(backend, space, [form])
        coupling = dependence.derivative(backend, form, zero)
        self._coupling = None if coupling is None else backend.compile(coupling, options)
        self._coupling_checksums = Checksums(backend, space, [] if coupling is None else [coupling])
        self.matrix: Matrix | None = None
        self.revision = 0
        self.refresh()

    @property
    def terms(self) -> Terms:
        """The derivative of the source by the control."""
        return [] if self.matrix is None else [(1.0, self.matrix)]

    def refresh(self) -> None:
        if self.checksums.stale():
            self.constant = self._backend.vector(self._form)
            require_finite(self._comm, self.constant, self._name)
            self.checksums.accept()
        if self._coupling is not None and self._coupling_checksums.stale():
            self.matrix = Matrix.consume(
                self._comm, self._backend.matrix(self._coupling), self._name
            )
            self._coupling_checksums.accept()
            self.revision += 1
