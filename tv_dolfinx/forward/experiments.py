"""Stationary experiments that share an operator A, and so a factorisation.

The sensitivity of experiment e is ``K_e = sum(mixing[e, b] * inverse(A) @ couplings[b])`` over a
basis b. So experiments that depend linearly on others cost no solve, and the adjoint of a sensor
serves all experiments.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np

from ..graph.arrays import Floats, Ints
from ..linalg.matrix import Matrix
from ..parallel.sharing import anywhere
from .batch import Batch, Slot
from .operator import Operator


class Experiments(Batch):
    """Subclasses set ``_couplings`` and ``_mixing``, which has a row for each of ``members``."""

    _couplings: list[Matrix]
    _mixing: Floats

    def __init__(self, slots: Sequence[Slot], operator: Operator) -> None:
        super().__init__(slots)
        self._operator = operator
        self.members = list({id(slot.forward): slot.forward for slot in slots}.values())
        numbers = {id(member): k for k, member in enumerate(self.members)}
        self._owners = np.array([numbers[id(slot.forward)] for slot in slots])
        digests = [None if slot.probe is None else slot.probe.digest() for slot in slots]
        groups: dict[object, list[int]] = {}
        for k, key in enumerate(zip(*self.comm.allgather(digests), strict=True)):
            groups.setdefault(key, []).append(k)
        self._groups = list(groups.values())  # The slots with equal probes.
        self._adjoints: list[Floats] | None = None

    def tangent(self, direction: Floats) -> list[Floats]:
        if self._adjoints is None:
            return self._observed(self._tangents(direction))
        return self._sampled(coupling.dot(direction) for coupling in self._couplings)

    def responses(self, labels: Ints, count: int) -> list[Floats]:
        if self._by_adjoints(count):
            return self._sampled(b.indicator_images(labels, count) for b in self._couplings)
        return self._observed(self._sensitivity(b, labels, count) for b in range(self._rank))

    def adjoint(self, loads: list[Floats]) -> Floats:
        self._ready()
        sums = np.zeros((self._rank, len(self._operator.fixed)))
        for number, group in enumerate(self._groups):
            mixed = self._mixing[self._owners[group]].T @ np.array([loads[k] for k in group])
            if self._adjoints is None:
                sums += [self.slots[group[0]].spread(load) for load in mixed]
            else:
                sums += np.hstack(self.comm.allgather(mixed)) @ self._adjoints[number]
        self._costates = self._solve(sums, transposed=True) if self._adjoints is None else sums
        first, *others = (
            b.transposed_dot(z) for b, z in zip(self._couplings, self._costates, strict=True)
        )
        return sum(others, first)

    @property
    def _rank(self) -> int:
        return int(self._mixing.shape[1])

    def _ready(self) -> None:
        """Make sure that the operator holds the matrix that belongs to the couplings."""

    def _solve(self, block: Floats, transposed: bool = False) -> Floats:
        self.first.num_solves += len(block)
        return self._operator.solve(block, transposed) if len(block) else block

    def _tangents(self, direction: Floats) -> Floats:
        self._ready()
        loads = np.array([coupling.dot(direction) for coupling in self._couplings])
        return self._solve(loads) if anywhere(self.comm, loads.any()) else loads

    def _sensitivity(self, basis: int, labels: Ints, count: int) -> Floats:
        return self._solve(self._couplings[basis].indicator_images(labels, count))

    def _by_adjoints(self, count: int) -> bool:
        """Whether ``count`` more regions get their responses from the adjoints of the probes."""
        self._ready()
        probes, length = [self.slots[g[0]].probe for g in self._groups], len(self._operator.fixed)
        if self._adjoints is None and self._adjoints_pay(probes, count * self._rank, length):
            self._solve_adjoints()
        return self._adjoints is not None

    def _solve_adjoints(self) -> None:
        loads = (list(self._unit_loads(probe)) for probe in self._probes)
        length = len(self._operator.fixed)
        self._adjoints = [self._solve(np.reshape(b, (len(b), length)), True) for b in loads]

    @property
    def _probes(self) -> list[Matrix]:
        """One for each group, where all have one."""
        return [cast(Matrix, self.slots[group[0]].probe) for group in self._groups]

    def _sampled(self, loads: Iterable[Floats]) -> list[Floats]:
        """What each slot sees of the answers to loads on the basis, by the probes' adjoints."""
        assert self._adjoints is not None
        shares = [[load @ adjoints.T for adjoints in self._adjoints] for load in loads]
        by_group = zip(self._probes, zip(*shares, strict=True), strict=True)
        return self._mixed([self._own_rows(probe, np.array(share)) for probe, share in by_group])

    def _observed(self, states: Iterable[Floats]) -> list[Floats]:
        """What each slot sees, given a state or a block of them for each element of the basis."""
        seen = [[self.slots[group[0]].seen(state) for group in self._groups] for state in states]
        return self._mixed(list(zip(*seen, strict=True)))

    def _mixed(self, seen: Sequence[Sequence[Floats] | Floats]) -> list[Floats]:
        """The same, given what each group of slots sees of each element of the basis."""
        images: dict[int, Floats] = {}
        for group, by_basis in zip(self._groups, seen, strict=True):
            mixing = self._mixing[self._owners[group]]
            if mixing.shape == (1, 1) and mixing[0, 0] == 1:
                images[group[0]] = by_basis[0]
            else:
                images.update(
                    zip(group, np.tensordot(mixing, np.asarray(by_basis), 1), strict=True)
                )
        return [images[k] for k in range(len(self.slots))]
