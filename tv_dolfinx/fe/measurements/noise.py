"""The keywords that say how a misfit of measurements counts their errors."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

from ...interface import validation
from ...interface.agreement import Compared, require_agreed
from ...misfits.losses import HuberLoss, Loss
from ...misfits.transforms import Logarithm, Transform
from ...parallel.sharing import shared_errors
from ..backend.implementation import BACKEND

#: How many real numbers an entry of a measurement is.
WIDTH = 2 if BACKEND.is_complex else 1


def read_noise(
    comm: MPI.Comm, default: Loss, loss: Any, delta: Any, transform: Any
) -> tuple[Loss, Transform]:
    """The user's keywords of those names, checked. Collective."""
    with shared_errors(comm):
        validation.choice(loss, "loss", ("squared", "huber"))
        delta = validation.positive(delta, "delta")
        if transform is not None:
            validation.choice(transform, "transform", ("log",))
    require_agreed(comm, {"loss": loss, "delta": delta, "transform": transform}, Compared.ALL)
    compared = Transform() if transform is None else Logarithm(WIDTH)
    return HuberLoss(delta) if loss == "huber" else default, compared
