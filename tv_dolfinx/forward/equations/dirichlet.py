"""Dirichlet conditions as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...forms import dependence
from ...forms.backend import Backend, FormOptions
from ...forms.checksums import checksum
from ...handles import DirichletBC, Form, Function
from ...parallel.sharing import anywhere, require_finite


class Dirichlet:
    """The user's boundary conditions. Collective.

    Attributes:
        fixed: The constrained dofs.
        values: The boundary values there, and zero elsewhere.
        homogeneous: Whether they are zero on all ranks.
    """

    def __init__(
        self, backend: Backend, bcs: Sequence[DirichletBC] | DirichletBC | None, state: Function
    ) -> None:
        self._backend, self._scratch = backend, backend.new(state)
        self._comm = backend.comm(backend.space(state, "state"))
        self.bcs = list(bcs) if isinstance(bcs, list | tuple) else [] if bcs is None else [bcs]
        self._actions: dict[Any, Any] = {}
        self.refresh()

    def refresh(self) -> None:
        self.fixed, self.values = self._backend.dirichlet(self.bcs, self._scratch)
        require_finite(self._comm, self.values, "The boundary data in bcs")
        self.homogeneous = not anywhere(self._comm, self.values.any())

    def fingerprint(self) -> int:
        return checksum(self._backend.dirichlet(self.bcs, self._scratch)[1])

    def imposed(self, values: Floats) -> Floats:
        """``values`` with the present boundary data at the constrained dofs."""
        fixed, given = self._backend.dirichlet(self.bcs, self._scratch)
        return np.where(fixed, given, values)

    def lifting(self, form: Form, options: FormOptions) -> Floats:
        """The bilinear ``form`` applied to the boundary values."""
        backend = self._backend
        if self.homogeneous:
            return np.zeros_like(self.values)
        if id(form) not in self._actions:
            action = dependence.action(backend, form, self._scratch)
            self._actions[id(form)] = backend.compile(action, options)
        backend.write(self._scratch, self.values)
        return backend.vector(self._actions[id(form)])
