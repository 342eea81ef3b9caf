"""Which controls of a list pay for their changes from one to the next, and at what rate."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ..errors import InputError
from ..interface import validation
from ..interface.agreement import Compared, require_agreed
from ..parallel.sharing import shared_errors
from .control_cost import ControlCost
from .number_cost import NumberCost


class Link(NamedTuple):
    """Two controls by their places in the list, and the weight of their difference's L1 norm."""

    earlier: int
    later: int
    rate: float


class Coupling:
    """Reads the user's ``coupling``. Unknown numbers in the list are passed over. Collective.

    Attributes:
        links: The pairs of successive controls whose rate is not zero.
    """

    def __init__(
        self, comm: MPI.Comm, given: Any, costs: Sequence[ControlCost | NumberCost]
    ) -> None:
        self._comm, self._costs = comm, costs
        fields = [k for k, cost in enumerate(costs) if isinstance(cost, ControlCost)]
        pairs = list(itertools.pairwise(fields))
        with shared_errors(comm):
            listed = validation.is_list(given)
            rates = [
                validation.positive(rate, f"coupling[{k}]" if listed else "coupling", or_zero=True)
                for k, rate in enumerate(given if listed else [given])
            ]
            if any(rates) and not pairs:
                raise InputError(
                    "coupling weights the change from each control to the next, so control must be "
                    "a list of at least two functions."
                )
            if listed and len(rates) != len(pairs):
                raise InputError(
                    f"coupling is a list of {len(rates)}, but the {len(fields)} functions in "
                    f"control need {len(pairs)}: one from each to the next. Or give one number."
                )
        rates = rates if listed else rates * len(pairs)
        require_agreed(comm, {"coupling": rates}, Compared.ALL)
        rates = comm.bcast(rates)  # The ranks may still differ by rounding.
        self.links = [Link(*pair, rate) for pair, rate in zip(pairs, rates, strict=True) if rate]

    def require_one_space(self) -> None:
        """Refuse coupled controls whose cells or components differ, once their costs are read."""
        for earlier, later, _ in self.links:
            first, second = self._costs[earlier], self._costs[later]
            cells = first.identities(), second.identities()
            with shared_errors(self._comm):
                if first.components != second.components or not all(map(np.array_equal, *cells)):
                    raise InputError(
                        f"coupling needs its controls in one space, but control[{earlier}] and "
                        f"control[{later}] have different cells or components. To leave such a "
                        "pair apart, give coupling as a list, with 0 for it."
                    )
