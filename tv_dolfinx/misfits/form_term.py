"""A UFL functional as a term of the misfit."""

from __future__ import annotations

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ..core.arrays import Floats
from ..forms import dependence
from ..forms.backend import Backend, FormOptions
from ..forms.checksums import Checksums
from ..forms.quadrature import with_fixed_quadrature
from ..forms.squares import square_weights
from ..handles import Form, Function
from ..linalg.matrix import Matrix
from ..parallel.sharing import anywhere, total
from .term import Parts, Term


class FormTerm(Term):
    """A UFL functional, evaluated on private copies of the ``functions`` in it."""

    quadratic = never_negative = False

    def __init__(
        self,
        backend: Backend,
        comm: MPI.Comm,
        form: Form,
        functions: list[Function],
        options: FormOptions,
    ) -> None:
        self._backend, self._comm, self.functions = backend, comm, functions
        self.local = not any("interior" in i.integral_type() for i in form.integrals())
        self._scratch = [backend.new(function) for function in functions]
        self._weights = square_weights(backend, form, functions)
        form = with_fixed_quadrature(backend, form, options)
        form = backend.ufl.replace(form, dict(zip(functions, self._scratch, strict=True)))
        first = {i: dependence.derivative(backend, form, y) for i, y in enumerate(self._scratch)}
        second = {
            (i, j): dependence.derivative(backend, gradient, y)
            for i, gradient in first.items()
            if gradient is not None
            for j, y in enumerate(self._scratch)
        }
        self._form = backend.compile(form, options)
        self._first = {k: backend.compile(f, options) for k, f in first.items() if f is not None}
        self._second = {k: backend.compile(f, options) for k, f in second.items() if f is not None}
        self._space = space = backend.space(functions[0], "state")
        self._checksums = Checksums(backend, space, [f for f in second.values() if f is not None])

    def refresh(self) -> int:
        return 0

    def value(self, parts: Parts) -> float:
        self._load(parts)
        return self._backend.scalar(self._form)

    def gradient(self, parts: Parts) -> Parts:
        self._load(parts)
        return [
            self._backend.vector(self._first[i]) if i in self._first else np.zeros_like(part)
            for i, part in enumerate(parts)
        ]

    def hessian(self, parts: Parts) -> Callable[[Parts], Parts]:
        self._load(parts)
        return self._assemble_hessian()

    def _load(self, parts: Parts) -> None:
        for function, part in zip(self._scratch, parts, strict=True):
            self._backend.write(function, part)

    def _assemble_hessian(self) -> Callable[[Parts], Parts]:
        matrices = {
            key: Matrix.consume(self._comm, self._backend.matrix(form), "The misfit's Hessian")
            for key, form in self._second.items()
        }

        def apply(blocks: Parts) -> Parts:
            images: dict[int, Floats] = {}
            for (i, j), matrix in matrices.items():
                image = matrix.dot(blocks[j])
                images[i] = images[i] + image if i in images else image
            return [images[i] if i in images else np.zeros_like(b) for i, b in enumerate(blocks)]

        return apply


class QuadraticFormTerm(FormTerm):
    """A quadratic functional, evaluated by its expansion about an assembled point.

    That costs one sparse product instead of two assemblies. The point moves whenever cancellation
    would cost more than three digits.
    """

    quadratic = True
    _revision = 0
    _anchor: tuple[Parts, float, Parts] | None = None

    def refresh(self) -> int:
        self._anchor = None
        if self._backend.is_complex:
            self._require_real()
        if self._weights is not None:
            values = (self._backend.data(weight, self._space) for weight in self._weights)
            self.never_negative = not anywhere(self._comm, any((v < 0).any() for v in values))
        if self._checksums.stale():
            self._matrix = self._assemble_hessian()
            self._checksums.accept()
            self._revision += 1
        return self._revision

    def value(self, parts: Parts) -> float:
        return self._expand(parts)[0]

    def gradient(self, parts: Parts) -> Parts:
        return self._expand(parts)[1]

    def hessian(self, parts: Parts) -> Callable[[Parts], Parts]:
        return self._matrix

    def _require_real(self) -> None:
        """Assemble a functional of real functions at random, so that a complex one is refused.

        The expansion has only its real part, and the point of that may be where it vanishes.
        """
        backend = self._backend
        spaces = [backend.space(function, "function") for function in self._scratch]
        if all(backend.widths(space) == [1] for space in spaces):
            rng = np.random.default_rng(0)
            super().value([rng.uniform(1, 2, sum(backend.sizes(space))) for space in spaces])

    def _expand(self, parts: Parts) -> tuple[float, Parts]:
        if self._anchor is not None:
            origins, base, slopes = self._anchor
            steps = [part - origin for part, origin in zip(parts, origins, strict=True)]
            gradient = [s + h for s, h in zip(slopes, self._matrix(steps), strict=True)]
            rise = sum((s + g) @ d for s, g, d in zip(slopes, gradient, steps, strict=True))
            value = base + total(self._comm, rise) / 2
            if value >= 1e-3 * base:
                return value, gradient
        value, gradient = super().value(parts), super().gradient(parts)
        if np.isfinite(value):
            self._anchor = [part.copy() for part in parts], value, gradient
        return value, gradient


def form_term(
    backend: Backend, comm: MPI.Comm, form: Form, functions: list[Function], options: FormOptions
) -> Term:
    kind = QuadraticFormTerm if dependence.degree(backend, form, functions) <= 2 else FormTerm
    return kind(backend, comm, form, functions, options)
