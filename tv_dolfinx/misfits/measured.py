"""Half the squared distance of linear measurements from their data, in units of the noise."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from ..graph.arrays import Floats
from ..handles import Function
from ..linalg.matrix import Matrix
from ..parallel.sharing import Layout, shared_errors, total
from .contract import Parts, Term
from .readings import Readings, whitening
from .sensing import Combination, factorised, instruments, spans


class SampleTerm(Term):
    """The misfit as a function of samples, each function's spread over the ranks in `spans`.

    Args:
        comm: The ranks.
        functions: The functions.
        sizes: How many samples each has.
        matrix: From all samples laid end to end to the measurements.
        readings: The data.
    """

    quadratic = sum_of_squares = True
    local = False

    def __init__(
        self, comm: MPI.Comm, functions: list[Function], sizes: list[int], matrix: Any,
        readings: Readings,
    ) -> None:  # fmt: skip
        self._comm, self.functions, self._readings = comm, functions, readings
        runs, starts = [spans(comm, size) for size in sizes], np.cumsum([0, *sizes])
        by_rank = [
            [
                start + np.arange(run.start, run.stop)
                for start, run in zip(starts, own, strict=False)
            ]
            for own in zip(*runs, strict=True)
        ]
        ends = np.cumsum([0, *map(len, by_rank[comm.rank])]).tolist()
        self._parts = list(map(slice, ends[:-1], ends[1:]))
        self._mine = mine = spans(comm, matrix.shape[0])[comm.rank]
        order = np.concatenate([run for own in by_rank for run in own])
        self._matrix, self._samples = matrix[:, order].tocsr(), Layout(comm, ends[-1])
        self._combine = Matrix(self._matrix[mine], self._samples)
        transposed = matrix[:, np.concatenate(by_rank[comm.rank])].T.tocsr()
        self._spread = Matrix(transposed, Layout(comm, mine.stop - mine.start))
        self._revision, self._weights = 0, np.empty(0)
        self._root = self._precision = self._curvature = None

    def refresh(self) -> int:
        data, weights = self._readings.read()
        if not np.array_equal(weights, self._weights):
            if self._readings.covariance is not None:
                with shared_errors(self._comm):
                    root = whitening(self._readings.covariance, weights > 0)
                self._take(root)
            self._revision, self._weights = self._revision + 1, weights
        self._data = data[self._mine]
        return self._revision

    def _take(self, root: Any) -> None:
        """Keep this rank's rows of a whitening matrix, and of the smaller of two Hessians."""
        self._root, self._precision, self._curvature = root[self._mine], None, None
        if isinstance(root, np.ndarray) and self._samples.size < len(root):
            whitened = root @ self._matrix.toarray()
            first = self._samples.starts[self._comm.rank]
            self._curvature = whitened[:, first : first + self._samples.local_size].T @ whitened
        else:
            self._precision = root.T[self._mine] @ root

    def value(self, parts: Parts) -> float:
        whitened = self._whitened(parts)
        return float(total(self._comm, whitened @ whitened)) / 2

    def gradient(self, parts: Parts) -> Parts:
        whitened = self._whitened(parts)
        if self._root is None:
            return self._to_samples(np.sqrt(self._weights[self._mine]) * whitened)
        return self._to_samples(total(self._comm, self._root.T @ whitened)[self._mine])

    def hessian(self, parts: Parts) -> Callable[[Parts], Parts]:
        def apply(blocks: Parts) -> Parts:
            samples = np.concatenate(blocks, axis=-1)
            if self._curvature is not None:
                images = self._whole(samples) @ self._curvature.T
                return [images[..., part] for part in self._parts]
            measured = self._combine.dot(samples)
            if self._precision is None:
                return self._to_samples(self._weights[self._mine] * measured)
            return self._to_samples((self._precision @ self._whole(measured).T).T)

        return apply

    def _whitened(self, parts: Parts) -> Floats:
        residual = self._combine.dot(np.concatenate(parts)) - self._data
        if self._root is None:
            return np.asarray(np.sqrt(self._weights[self._mine]) * residual)
        return np.asarray(self._root @ self._whole(residual))

    def _whole(self, mine: Floats) -> Floats:
        return mine if self._comm.size == 1 else np.concatenate(self._comm.allgather(mine), axis=-1)

    def _to_samples(self, loads: Floats) -> Parts:
        samples = self._spread.dot(loads)
        return [samples[..., part] for part in self._parts]


class MeasuredTerm(Term):
    """The misfit of a combination of samples, as a function of the sampled functions. Collective.

    Attributes:
        watches: The data in the instruments, which must not be unknowns of the problem.
    """

    quadratic = sum_of_squares = True
    probes: list[Matrix]

    def __init__(self, combination: Combination, readings: Readings, local: bool = False) -> None:
        combination.require_agreed()
        self.readings, self.local = readings, local
        self.functions, self._recipes, matrix = factorised(combination)
        sizes = [recipe.matrix.shape[0] for recipe in self._recipes]
        self.of_samples = SampleTerm(combination.comm, self.functions, sizes, matrix, readings)
        self._instruments = instruments(combination.sources)
        self.watches = [own.watch for own in self._instruments if own.watch is not None]
        self._assembled: list[int] = []
        self.refresh()

    def refresh(self) -> int:
        revisions = [instrument.refresh() for instrument in self._instruments]
        if revisions != self._assembled:
            distinct = {id(recipe): recipe for recipe in self._recipes}
            probes = {key: recipe.probe() for key, recipe in distinct.items()}
            self.probes = [probes[id(recipe)] for recipe in self._recipes]
            self._assembled = revisions
        return sum(revisions) + self.of_samples.refresh()  # Each of them only grows.

    def value(self, parts: Parts) -> float:
        return self.of_samples.value(self._samples(parts))

    def gradient(self, parts: Parts) -> Parts:
        loads = self.of_samples.gradient(self._samples(parts))
        return [probe.transposed_dot(load) for probe, load in zip(self.probes, loads, strict=True)]

    def hessian(self, parts: Parts) -> Callable[[Parts], Parts]:
        of_samples = self.of_samples.hessian(self._samples(parts))

        def apply(blocks: Parts) -> Parts:
            loads = zip(self.probes, of_samples(self._samples(blocks)), strict=True)
            return [np.stack([p.transposed_dot(row) for row in block]) for p, block in loads]

        return apply

    def _samples(self, parts: Parts) -> Parts:
        return [probe.dot(part) for probe, part in zip(self.probes, parts, strict=True)]
