"""The misfit of linear measurements: a loss of each residual, in units of the noise."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse

from ..core.arrays import Floats
from ..forms.backend import Backend
from ..handles import Function
from ..linalg.matrix import Matrix
from ..parallel.sharing import Layout, concatenated, shared_errors, total
from .claims import check_loss, check_transform
from .losses import BlendedLoss, Loss, ModulusLoss, ReweightedLoss
from .outliers import robust_squares, without_fill_values
from .readings import Readings, whitening
from .residuals import Comparison, compare
from .sensing import Combination, factorised, instruments, spans
from .term import Parts, Term
from .transforms import Slopes


class SampleTerm(Term):
    """The misfit as a function of samples, each function's spread over the ranks in `spans`.

    Args:
        comm: The ranks.
        functions: The functions.
        sizes: How many samples each has.
        matrix: From all samples laid end to end to the measurements.
        readings: The data.
        loss: What each whitened residual costs.
    """

    local = False

    def __init__(
        self,
        comm: MPI.Comm,
        functions: list[Function],
        sizes: list[int],
        matrix: Any,
        readings: Readings,
        loss: Loss,
    ) -> None:
        self._comm, self.functions, self._readings = comm, functions, readings
        check_loss(loss, of_moduli=readings.width == 2)
        check_transform(readings.transform)
        self.convex = loss.convex and readings.transform.linear
        self.never_negative = loss.never_negative
        self.quadratic = loss.quadratic and readings.transform.linear
        self._loss = loss if loss.convex else ReweightedLoss(loss)
        if readings.width == 2 and not loss.quadratic:
            self._loss = ModulusLoss(self._loss)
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
        numbers = spans(comm, matrix.shape[0] // readings.width)[comm.rank]
        self._mine = mine = slice(readings.width * numbers.start, readings.width * numbers.stop)
        order = np.concatenate([run for own in by_rank for run in own])
        self._matrix, self._samples = matrix[:, order].tocsr(), Layout(comm, ends[-1])
        self._combine = Matrix(self._matrix[mine], self._samples)
        transposed = matrix[:, np.concatenate(by_rank[comm.rank])].T.tocsr()
        self._spread = Matrix(transposed, Layout(comm, mine.stop - mine.start))
        self._revision, self._weights = 0, np.empty(0)
        # In a `linearised` copy: the simulated numbers there, their residuals and their slopes.
        self._tangent: tuple[Floats, Floats, Slopes] | None = None
        self._root: Any = None  # The matrix that whitens correlated noise,
        self._own_root: Any = None  # and this rank's rows of it.
        self._constant_hessian: Callable[[Parts], Parts] | None = None
        self._constant_factors: tuple[Any, Any] | None = None

    def refresh(self) -> int:
        data, weights = self._readings.read()
        if self._readings.transform.linear and not self._loss.quadratic:
            data = without_fill_values(data, weights)
        if not np.array_equal(weights, self._weights):
            if self._readings.covariance is not None:
                with shared_errors(self._comm):
                    self._root = whitening(self._readings.covariance, weights > 0)
                self._own_root = self._root[self._mine]
            self._revision, self._weights = self._revision + 1, weights
            self._constant_hessian = self._constant_factors = None
            self.num_residuals = self._samples.size if self._is_tall else len(weights)
        if self._readings.has_noise:
            # The noise of a complex value is that of its modulus, or of each part of its logarithm.
            width = self._readings.width if self._readings.transform.linear else 1
            self.expected_fit = int(np.count_nonzero(weights)) / width / 2
        self._data, self._scales = data[self._mine], np.sqrt(weights[self._mine])
        return self._revision

    def value(self, parts: Parts) -> float:
        return float(total(self._comm, self._loss.value(self._whitened(parts)[0]).sum()))

    def gradient(self, parts: Parts) -> Parts:
        residuals, slopes = self._whitened(parts)
        loads = self._loss.derivative(residuals)
        if self._root is None:
            return self._to_samples(slopes.transposed_dot(self._scales * loads))
        loads = total(self._comm, self._own_root.T @ loads)[self._mine]
        return self._to_samples(slopes.transposed_dot(loads))

    def hessian(self, parts: Parts) -> Callable[[Parts], Parts]:
        """Gauss-Newton's Hessian, if there is a transform or the loss is not convex."""
        if self._constant_hessian is not None:
            return self._constant_hessian
        apply = self._hessian(*self._whitened(parts))

        def hessian(blocks: Parts) -> Parts:
            return apply(np.concatenate(blocks, axis=-1))

        self._constant_hessian = hessian if self.quadratic else None
        return hessian

    def hessian_factors(self, parts: Parts) -> tuple[Any, Any]:
        if self._constant_factors is not None:
            return self._constant_factors
        residuals, slopes = self._whitened(parts)
        curvatures, combination = self._loss.weights(residuals), self._matrix
        if self._root is None:
            whitening = self._whole(np.sqrt(curvatures) * self._scales * slopes.sizes())
        else:
            whitening = self._scaled_root(curvatures, slopes)
        if self._is_tall:
            whitening = np.linalg.qr(whitening @ self._matrix.toarray(), mode="r")
            combination = scipy.sparse.identity(self._samples.size, format="csr")
        first = self._samples.starts[self._comm.rank]
        factors = whitening, combination[:, first : first + self._samples.local_size]
        self._constant_factors = factors if self.quadratic else None
        return factors

    def fit(self, parts: Parts) -> float:
        if self._loss.quadratic:
            return self.value(parts)
        residuals = self._whole(self._whitened(parts)[0])[self._weights > 0]
        moduli = np.linalg.norm(residuals.reshape(-1, self._readings.width), axis=1)
        return robust_squares(moduli) / 2

    def linearised(self, parts: Parts, reweighting: float) -> Term | None:
        if not self._loss.convex:
            return None
        other, simulated = copy.copy(self), self._combine.dot(np.concatenate(parts))
        tangent = simulated, *self._compared(simulated)
        vars(other).update(_tangent=tangent, quadratic=self._loss.quadratic)
        if reweighting and not self._loss.quadratic:
            vars(other).update(_loss=BlendedLoss(self._loss, reweighting))
        return other

    @property
    def _is_tall(self) -> bool:
        """Whether the noise has a dense matrix, and there are fewer samples than measurements."""
        return isinstance(self._root, np.ndarray) and self._samples.size < len(self._root)

    def _hessian(self, residuals: Floats, slopes: Slopes) -> Callable[[Floats], Parts]:
        """The Hessian's product with a block of samples, given what `_whitened` returns."""
        if self._root is None:
            scales, curve = self._scales, self._loss.hessian(residuals)

            def apply(block: Floats) -> Parts:
                changes = scales * slopes.dot(self._combine.dot(block))
                return self._to_samples(slopes.transposed_dot(scales * curve(changes)))

            return apply
        root = self._scaled_root(self._loss.second_derivative(residuals), slopes)
        if self._is_tall:
            # The Hessian by the samples is smaller than that by the measurements.
            whitened, first = root @ self._matrix.toarray(), self._samples.starts[self._comm.rank]
            rows = whitened[:, first : first + self._samples.local_size].T @ whitened
            return lambda samples: self._by_function(self._whole(samples) @ rows.T)
        precision = root.T[self._mine] @ root
        return lambda samples: self._to_samples(
            (precision @ self._whole(self._combine.dot(samples)).T).T
        )

    def _scaled_root(self, curvatures: Floats, slopes: Slopes) -> Any:
        """The whitening of correlated noise, between the loss and the transform."""
        root = scipy.sparse.diags(np.sqrt(self._whole(curvatures))) @ self._root
        if isinstance(slopes.factors, float):
            return root * slopes.factors
        return root @ Slopes(self._whole(slopes.factors)).matrix()

    def _whitened(self, parts: Parts) -> tuple[Floats, Slopes]:
        """The rank's own residuals in units of the noise, and the derivatives of the transform."""
        residuals, slopes = self._compared(self._combine.dot(np.concatenate(parts)))
        if self._root is None:
            return self._scales * residuals, slopes
        return np.asarray(self._own_root @ self._whole(residuals)), slopes

    def _compared(self, simulated: Floats) -> tuple[Floats, Slopes]:
        if self._tangent is None:
            return self._readings.transform.compare(simulated, self._data, self._scales > 0)
        origin, residuals, slopes = self._tangent
        return residuals + slopes.dot(simulated - origin), slopes

    def _whole(self, mine: Floats) -> Floats:
        return concatenated(self._comm, mine)

    def _to_samples(self, loads: Floats) -> Parts:
        return self._by_function(self._spread.dot(loads))

    def _by_function(self, samples: Floats) -> Parts:
        return [samples[..., part] for part in self._parts]


class MeasuredTerm(Term):
    """The misfit of a combination of samples, as a function of the sampled functions. Collective.

    Attributes:
        checksums: The data in the instruments, which must not be unknowns of the problem.
    """

    sensor_matrices: list[Matrix]

    def __init__(
        self, combination: Combination, readings: Readings, loss: Loss, local: bool = False
    ) -> None:
        combination.require_agreed()
        self._combination, self.readings, self.local = combination, readings, local
        self.functions, self._recipes, matrix = factorised(combination.in_reals())
        sizes = [recipe.matrix.shape[0] for recipe in self._recipes]
        self.of_samples = SampleTerm(
            combination.comm, self.functions, sizes, matrix, readings, loss
        )
        self.quadratic, self.convex = self.of_samples.quadratic, self.of_samples.convex
        self.never_negative = self.of_samples.never_negative
        self._instruments = instruments(combination.sources)
        self.checksums = [own.checksums for own in self._instruments if own.checksums is not None]
        self._assembled: list[int] = []
        self.refresh()

    def refresh(self) -> int:
        revisions = [instrument.refresh() for instrument in self._instruments]
        if revisions != self._assembled:
            distinct = {id(recipe): recipe for recipe in self._recipes}
            sensor_matrices = {key: recipe.assemble() for key, recipe in distinct.items()}
            self.sensor_matrices = [sensor_matrices[id(recipe)] for recipe in self._recipes]
            self._assembled = revisions
        revision = sum(revisions) + self.of_samples.refresh()  # Each of them only grows.
        self.expected_fit = self.of_samples.expected_fit
        return revision

    def value(self, parts: Parts) -> float:
        return self.of_samples.value(self._samples(parts))

    def gradient(self, parts: Parts) -> Parts:
        loads = self.of_samples.gradient(self._samples(parts))
        return [
            sensors.transposed_dot(load)
            for sensors, load in zip(self.sensor_matrices, loads, strict=True)
        ]

    def hessian(self, parts: Parts) -> Callable[[Parts], Parts]:
        of_samples = self.of_samples.hessian(self._samples(parts))

        def apply(blocks: Parts) -> Parts:
            loads = zip(self.sensor_matrices, of_samples(self._samples(blocks)), strict=True)
            return [np.stack([p.transposed_dot(row) for row in block]) for p, block in loads]

        return apply

    def fit(self, parts: Parts) -> float:
        return self.of_samples.fit(self._samples(parts))

    def linearised(self, parts: Parts, reweighting: float) -> Term | None:
        return self.around(
            "of_samples", self.of_samples.linearised(self._samples(parts), reweighting)
        )

    def comparison(self, backend: Backend) -> Comparison:
        """The data beside what the present values of the functions simulate."""
        return compare(self.readings, self._combination.sample(backend))

    def _samples(self, parts: Parts) -> Parts:
        return [
            sensors.dot(part) for sensors, part in zip(self.sensor_matrices, parts, strict=True)
        ]
