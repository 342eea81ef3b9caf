"""What losses and transforms declare to the proof."""

import cases
import numpy as np
import pytest
import scipy.optimize
from cases import function, solve

import tv_dolfinx as tv
from tv_dolfinx.misfits.claims import check_loss, check_transform
from tv_dolfinx.misfits.losses import HuberLoss, Loss, SquaredLoss
from tv_dolfinx.misfits.transforms import Logarithm, Transform

POINTS = [[-0.6, 0.1], [0.1, 0.3], [0.7, -0.4], [0.3, 0.8], [-0.2, -0.7]]
DATA = np.array([0.0, 0.1, 20.0, 20.1, 20.2])
CAUCHY = {
    "value": lambda self, r: np.log1p(r**2) / 2,
    "derivative": lambda self, r: r / (1 + r**2),
    "second_derivative": lambda self, r: (1 - r**2) / (1 + r**2) ** 2,
}
HONEST = {"convex": False, "never_negative": True, "quadratic": False}


def misfit_with(loss, u, **noise):
    kind = type("OwnMisfit", (tv.MeasurementMisfit,), {"_loss": loss})
    return kind(tv.Measurement.at(u, POINTS), DATA, **noise)


@pytest.mark.parametrize("noise", [{}, {"covariance": np.eye(5)}])
@pytest.mark.parametrize("method", ["regions", "quasi-newton"])
def test_cauchys_loss_ends_at_a_stationary_point_and_claims_no_gap(method, noise):
    """So large an alpha leaves a constant. Each cluster of the data has a local minimum."""
    u = function(tv.control_space(cases.crossed(4)))
    misfit = misfit_with(type("Cauchy", (Loss,), CAUCHY | HONEST)(), u, **noise)
    problem = tv.TVProblem(tv.Identity(u), misfit, alpha=100)
    minima = [
        scipy.optimize.minimize_scalar(lambda c: np.log1p((c - DATA) ** 2).sum() / 2, bracket).fun
        for bracket in [(-1, 0, 2), (18, 20, 22)]
    ]
    assert minima[0] > minima[1] + 2
    for start, minimum in zip([-3.0, 15.0], minima, strict=True):
        u.x.array[:] = start
        result = solve(problem, method=method)
        assert result.converged and result.reason == "stationary"
        assert result.objective == pytest.approx(minimum, rel=1e-7)
        assert result.gap == result.objective
        assert all(row.gap == row.objective for row in result.history)


@pytest.mark.parametrize(
    ("base", "members", "message"),
    [
        (Loss, CAUCHY | {"quadratic": False}, "does not declare convex, never_negative"),
        (SquaredLoss, CAUCHY, "does not declare convex, never_negative, quadratic"),
        (HuberLoss, CAUCHY, "does not declare convex, never_negative, quadratic"),
        (Loss, CAUCHY | HONEST | {"convex": "no"}, "does not declare convex"),
        (Loss, CAUCHY | HONEST | {"convex": True}, "declared convex, but is not"),
        (HuberLoss, HONEST | {"quadratic": True}, "declared quadratic, but is not"),
        (HuberLoss, HONEST | {"never_negative": False}, "must never be negative"),
        (HuberLoss, HONEST | {"value": CAUCHY["value"]}, "not that of its value"),
        (SquaredLoss, HONEST | {"value": lambda self, r: r**2 / 2 + r}, "has negative values"),
        (SquaredLoss, HONEST | {"value": lambda self, r: r**2 / 2 + 1}, "must be zero"),
    ],
)
def test_a_missing_or_false_declaration_is_refused(base, members, message):
    loss = type("Own", (base,), members)(*([1.0] if base is HuberLoss else []))
    with pytest.raises(tv.InputError, match=message):
        misfit_with(loss, function(tv.control_space(cases.crossed(4))))


@pytest.mark.parametrize("delta", [1e-12, 1e-3, 1.345, 1e12])
def test_only_a_loss_of_moduli_has_to_be_even(delta):
    class OneSided(HuberLoss):
        convex, never_negative, quadratic = True, True, False

        def derivative(self, residuals):
            return super().derivative(np.maximum(residuals, 0))

    check_loss(HuberLoss(delta), of_moduli=True)
    check_loss(OneSided(delta), of_moduli=False)
    with pytest.raises(tv.InputError, match="must be even"):
        check_loss(OneSided(delta), of_moduli=True)


def test_a_transform_inherits_no_claim():
    with pytest.raises(tv.InputError, match="Own does not declare linear"):
        check_transform(type("Own", (Transform,), {})())
    with pytest.raises(tv.InputError, match="declared linear, but is not"):
        check_transform(type("Own", (Logarithm,), {"linear": True})(1))
