"""An iterate with its cut problem, and what a proof must provide for it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats
from ..graph.maxflow import Engine
from ..optimality.certificate import Certificate, CutProblem
from ..optimality.feasible_set import Partition
from ..subproblems.hessians import Hessian
from ..subproblems.quadratic import QuadraticModel
from .workspace import Point, Tangent


@dataclass(frozen=True)
class Run:
    """What stays fixed during one call of `FCGCG.solve`.

    Attributes:
        engine: Makes the cuts on the graph of the feasible set.
        alpha: The weight of that graph's TV in J.
    """

    engine: Engine
    alpha: float
    rtol: float
    atol: float = 0.0

    def objective(self, point: Point) -> float:
        """J at a point."""
        graph = point.work.model.feasible.graph
        return point.misfit + self.alpha * graph.total_variation(point.values)

    def tolerance(self, scale: float) -> float:
        """The gap at which the run has converged."""
        return max(self.atol, self.rtol * scale)

    def supplies(self, tangent: Tangent) -> Floats:
        """The vector q of the cuts: the misfit's negative gradient over alpha."""
        return tangent.gradient / -self.alpha

    def model_at(
        self, point: Point, hessian: Hessian | None = None, mass: Floats | None = None
    ) -> QuadraticModel:
        """The quadratic model of J over alpha around a point, with a value for each node."""
        gradient, feasible = point.tangent.gradient / self.alpha, point.work.model.feasible
        mass, sizes = np.zeros(len(gradient)) if mass is None else mass, np.ones(len(gradient))
        return QuadraticModel(
            feasible, point.values, gradient, hessian, mass, sizes, np.abs(gradient), self.engine
        )


class Update(NamedTuple):
    """What a step has found: a point, and the multipliers of the constraints, over alpha."""

    point: Point
    multipliers: Floats


class Iterate(ABC):
    """A point whose gradient has been turned into a cut problem. It lives on the root.

    Args:
        run: The run.
        number: The number of updates before it.
        update: The control with its state, and the multipliers.
        regions: The connected sets on which the control is constant.
        cut_regions: The groups of cells that get separate cut problems; usually ``regions``.

    Attributes:
        point: The control, with its state.
        multipliers: The multipliers of the linear constraints, over alpha.
        values: The control at each node.
        q: See `Run.supplies`.
        tv: The control's TV, with any L1 cost.
        objective: J.
        scale: The size of J's terms, which is J unless the misfit is negative.
        problem: The cut problem; see `optimality.certificate`.
        proven: A lower bound like that of `bound`, and its multipliers, from another control's cut.

    A `Prover` adds these:
        slack: A cut with capacities ``1 + slack`` that finds no set proves convergence.
        least_objective: The lower bound that holds without any cut.
        defect: What inexact states and adjoints may hide, in units of J. The gap includes it.
        unbalanced: Whether the gradient's sums over the components alone prevent a proof.
    """

    slack: float
    least_objective: float
    defect: float
    unbalanced: bool

    def __init__(
        self, run: Run, number: int, update: Update, regions: Partition, cut_regions: Partition
    ) -> None:
        point, self.multipliers = update
        feasible = point.work.model.feasible
        self.run, self.number, self.point, self.regions = run, number, point, regions
        self.values, self.q = point.values, run.supplies(point.tangent)
        self.problem = CutProblem(feasible, cut_regions, self.q, self.multipliers)
        self.tv = self.problem.variation
        if cut_regions is not regions:
            self.tv = feasible.graph.total_variation(self.values)
        self.objective = point.misfit + run.alpha * self.tv
        self.scale = abs(point.misfit) + run.alpha * self.tv
        self.tolerance = run.tolerance(self.scale)
        self.proven = -np.inf, self.multipliers

    @property
    def is_balanced(self) -> bool:
        """Whether the gradient's sums over the components of the mesh cost the proof little."""
        return self.run.alpha * self.problem.imbalance_cost <= 0.05 * self.tolerance

    @property
    def limited_by_rounding(self) -> bool:
        """Whether the defect takes a noticeable part of the tolerance."""
        return self.defect > 0.1 * self.tolerance

    @abstractmethod
    def zero_misfit(self) -> float:
        """The misfit that rounding alone would leave here, if the least one were zero."""

    @abstractmethod
    def bound(self, certificate: Certificate) -> float:
        """A number that min J is not below; if J is not convex, J less its stationarity."""


class Minimiser(NamedTuple):
    """The minimiser of the problem as it is linearised at an iterate, and the slack of its cuts."""

    update: Update
    slack: float


class Prover(ABC):
    """Prepares the proof at each iterate of a run, and checks what the proof assumes."""

    @abstractmethod
    def examine(
        self, number: int, update: Update, regions: Partition, cut_regions: Partition
    ) -> Iterate:
        """The iterate after an update. The arguments are those of `Iterate`."""

    def prove_at(self, iterate: Iterate, minimiser: Minimiser) -> None:
        """Set `Iterate.proven` by a cut at the minimiser of its linearised problem."""
        return

    def last_certificate(self, last: Iterate) -> Certificate:
        """A better certificate than one cut gives, at the price of several."""
        return last.problem.best_set(last.run.engine, 1 + last.slack)[0]

    @abstractmethod
    def conclude(self, last: Iterate, certificate: Certificate) -> None:
        """Check the assumptions that the last certificate of a run relies on."""
