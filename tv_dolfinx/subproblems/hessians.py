"""What a minimisation needs of a Hessian, and three plain kinds of them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..core.arrays import Floats, Ints, Mask, sum_by
from .active_set import summation

#: A term is stiff if its curvature is so many times that of a softer one.
STIFF = 1e9
#: Stiff terms of a higher rank are the misfit proper, and the rest is a small cost.
MAX_STIFF_RANK = 32


class Hessian(Protocol):
    """The second derivative of the misfit over alpha, by the values of a graph's nodes.

    Attributes:
        size: The number of nodes that it sees. Any further ones are fixed, as the ground is.
    """

    size: int

    def on(self, labels: Ints, count: int) -> Hessian:
        """The Hessian by the values of the labels in ``range(count)``. Other labels are fixed."""

    def dot(self, step: Floats) -> Floats:
        """The product with a value for each node that it sees."""

    def diagonal(self) -> Floats | None:
        """The diagonal, or None if it would cost a product for each entry."""
        return None

    def dense(self) -> DenseHessian | None:
        """The matrix, or None if it would take too much time or memory."""
        return None


class DenseHessian(Hessian):
    """``soft + stiff.T @ stiff``.

    ``stiff`` has a few rows for terms such as a very precise measurement. In a sum with them, the
    rest of the Hessian would be lost to rounding.
    """

    def __init__(self, soft: Floats, stiff: Floats | None = None) -> None:
        self.soft, self.size = soft, len(soft)
        self.stiff = np.empty((0, self.size)) if stiff is None else stiff

    def on(self, labels: Ints, count: int) -> DenseHessian:
        gather = summation(labels[: self.size].clip(max=count), count + 1)[:count]
        return DenseHessian(gather @ (gather @ self.soft).T, self.stiff @ gather.T)

    def dot(self, step: Floats) -> Floats:
        return self.soft @ step + (self.stiff @ step) @ self.stiff

    def diagonal(self) -> Floats:
        return np.asarray(self.soft.diagonal() + (self.stiff**2).sum(axis=0))

    def dense(self) -> DenseHessian:
        return self


class ProductHessian(Hessian):
    """A Hessian that is known only by a function which multiplies with it."""

    def __init__(self, product: Callable[[Floats], Floats], size: int) -> None:
        self._product, self.size = product, size

    def on(self, labels: Ints, count: int) -> ProductHessian:
        labels = labels[: self.size].clip(max=count)

        def product(step: Floats) -> Floats:
            return sum_by(labels, self.dot(np.append(step, 0.0)[labels]), count)[:count]

        return ProductHessian(product, count)

    def dot(self, step: Floats) -> Floats:
        return self._product(step)


class LowRankHessian(ProductHessian):
    """``added.T @ added - removed.T @ removed``, which is definite once ``mass`` is added to it.

    Beyond ``dense_limit`` nodes only its positive part is kept, as the dual Newton method needs.
    The curvature is then nowhere below that of the mass, which shortens a step in a few directions.
    """

    def __init__(self, added: Floats, removed: Floats, mass: Floats, dense_limit: float) -> None:
        self.size, self._dense_limit = len(mass), dense_limit
        self._added, self._removed = added, removed
        if self.size <= dense_limit or not len(added):
            return
        root = np.sqrt(np.where(mass > 0, mass, 1.0))
        basis, factor = np.linalg.qr((np.vstack([added, removed]) / root).T)
        signs = np.repeat([1.0, -1.0], [len(added), len(removed)])
        eigenvalues, vectors = np.linalg.eigh((factor * signs) @ factor.T)
        positive = eigenvalues > 0
        self._added = (basis @ (vectors[:, positive] * np.sqrt(eigenvalues[positive]))).T * root
        self._removed = removed[:0]

    def dot(self, step: Floats) -> Floats:
        return (self._added @ step) @ self._added - (self._removed @ step) @ self._removed

    def dense(self) -> DenseHessian | None:
        if self.size > self._dense_limit:
            return None
        return DenseHessian(self._added.T @ self._added - self._removed.T @ self._removed)


def stiff_terms(
    curvatures: Callable[[Floats], Floats], controls: Ints, contrast: float = STIFF
) -> Mask:
    """Which terms of a sum are far stiffer than the others, for some control.

    Args:
        curvatures: Gives each term's second derivative along a direction.
        controls: The control of each node. Each is tried alone, so that its unit does not matter.
        contrast: By what factor they are stiffer.
    """
    random, stiff = np.random.default_rng(0), []
    for control in np.unique(controls):
        # One direction would not do, since a term of low rank may happen not to see it.
        directions = random.normal(size=(4, len(controls))) * (controls == control)
        own = np.sum([curvatures(direction) for direction in directions], axis=0)
        largest = np.sort(own[own > 0])[-MAX_STIFF_RANK - 1 :]
        stiff.append(own > contrast * largest.min(initial=np.inf))
    return np.asarray(np.any(stiff, axis=0))
