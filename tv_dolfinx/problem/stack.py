"""Several forward maps as one, with the outputs that a misfit observes laid end to end."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from ..errors import InputError
from ..forms.backend import Backend
from ..forward.contract import BuiltInMap, StateMap
from ..forward.protocols import ForwardMap
from ..forward.user import UserMap
from ..graph.arrays import Floats, Ints
from ..interface.facade import inside

#: One forward map, or a list of them.
Forwards: TypeAlias = ForwardMap | Sequence[ForwardMap]


class Stack:
    """Forward maps with one control, whose observed outputs are laid end to end.

    Args:
        backend: The FEniCS stack.
        maps: The forward maps.
        observed: For each, the indices of its observed outputs.

    Attributes:
        functions: The observed outputs.
        slices: Where each of them is in the whole state.
    """

    def __init__(self, backend: Backend, maps: Sequence[StateMap], observed: Sequence[list[int]]):
        self.parts = list(zip(maps, observed, strict=True))
        self.functions = [forward.outputs[i] for forward, which in self.parts for i in which]
        ends = np.cumsum([len(backend.read(function)) for function in self.functions])
        self.slices = [slice(a, b) for a, b in zip([0, *ends[:-1]], ends, strict=True)]

    @property
    def num_solves(self) -> int:
        return sum(forward.num_solves for forward, _ in self.parts)

    def offset(self) -> Floats:
        return self._join(lambda forward, which: forward.states(None, which))

    def apply(self, control: Floats) -> Floats:
        return self._join(lambda forward, which: forward.states(control, which))

    def responses(self, labels: Ints, count: int) -> Floats:
        return self._join(lambda forward, which: forward.responses(labels, count, which))

    def adjoint(self, load: Floats) -> Floats:
        loads = (load[where] for where in self.slices)
        first, *others = [f.adjoint([next(loads) for _ in which], which) for f, which in self.parts]
        return sum(others, first)

    def rounding(self, state: Floats) -> float:
        outputs = (state[where] for where in self.slices)
        return sum(f.rounding([next(outputs) for _ in which]) for f, which in self.parts)

    def _join(self, outputs: Callable[[StateMap, list[int]], list[Floats]]) -> Floats:
        arrays = [array for forward, which in self.parts for array in outputs(forward, which)]
        return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=-1)


def state_maps(backend: Backend, forward: Forwards) -> list[StateMap]:
    """The contracts of the user's forward map or list of them, checked."""
    maps: list[StateMap] = []
    for given in forward if isinstance(forward, list | tuple) else [forward]:
        if isinstance(given, BuiltInMap):
            maps.append(inside(given))
        elif isinstance(given, ForwardMap):
            maps.append(UserMap(backend, given))
        else:
            raise InputError(
                "forward must be a LinearPDE, TransientPDE, Identity or an object with control, "
                f"state, apply and adjoint, not {type(given).__name__}."
            )
    if not maps or any(other.control is not maps[0].control for other in maps):
        raise InputError("forward must hold at least one map, all with the same control function.")
    if len({id(other.state) for other in maps}) < len(maps):
        raise InputError("Each experiment in forward needs a state function of its own.")
    return maps
