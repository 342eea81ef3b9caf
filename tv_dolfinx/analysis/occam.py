"""A guess of the alpha that gives a fit, from the linearised problem.

This is Occam's inversion (Constable, Parker and Constable, 1987). With the Jacobian of the
measurements, trying an alpha needs no new state.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.arrays import Floats
from ..graph.push_relabel import PushRelabel
from ..solvers import choice
from ..solvers.curvature import gauss_newton
from ..solvers.iterate import Run
from ..solvers.workspace import Point
from ..subproblems.pursuit import Pursuit, pursue
from ..subproblems.quadratic import Accuracy
from ..subproblems.splitting import split

# Each trial changes alpha by this factor, until the fit is bracketed.
_FACTOR, _MAX_TRIALS = 3.0, 7
# The Jacobian is formed if it costs less than the solves for so many regions.
_WORTH_JACOBIAN = 300
_ACCURACY, _MAX_CUTS = Accuracy(slack=0.01, least_gain=0.01), 10


def predicted_alpha(point: Point, alpha: float, multipliers: Floats, fit: float) -> float | None:
    """The alpha for which the problem, linearised at the answer for another, has that fit.

    It is None where a trial would not be cheap. The root calls this.
    """
    feasible, origin = point.work.model.feasible, point.linearised(reweighting=1.0)
    has_l1_cost = feasible.graph is not feasible.facets  # Its edges depend on alpha.
    if origin is None or has_l1_cost or not gauss_newton.jacobian_pays(point, _WORTH_JACOBIAN):
        return None
    hessian, engine = choice.jacobian(point, 1.0), PushRelabel(feasible.graph)
    base, values, last = point, point.values, point.fit()
    factor = 1 / _FACTOR if last > fit else _FACTOR
    for _ in range(_MAX_TRIALS):
        alpha, multipliers = factor * alpha, multipliers / factor
        scaled = replace(hessian, whitening=hessian.whitening * alpha**-0.5)
        model = Run(engine, alpha, 0.0).model_at(base, scaled).moved(values)
        pieces = split(feasible, feasible.partition(values), np.zeros(len(values), np.int8))
        pursuit = Pursuit(model, pieces, choice.connected_pieces(feasible), _MAX_CUTS)
        descent = pursue(pursuit, multipliers, _ACCURACY)
        values, multipliers = descent.values, descent.minimum.multipliers
        there = origin.along(values - point.values)
        there.values, found = values, there.fit()
        if not origin.function.quadratic:  # The next trial weights the residuals anew.
            base, hessian = there, replace(hessian, whitening=gauss_newton.whitening(there))
        if (found - fit) * (last - fit) <= 0 < min(found, last):
            return float(alpha / factor ** (np.log(found / fit) / np.log(found / last)))
        last = found
    return alpha
