"""The map from the piecewise constant unknown to the user's control.

Each value of the control is the mean, by volume, of the unknown's cells that touch its point. A
value whose point touches none keeps what it had. The map is affine, so a misfit stays as convex as
it was, and the solvers see only one more forward map.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ...core.arrays import Floats, Mask
from ...core.map import Map
from ...errors import InputError
from ...forms import blocks
from ...forms.backend import Backend
from ...forms.controls import read_control
from ...forward.transferred import Transferred
from ...handles import Function
from ...linalg.matrix import Matrix
from ...parallel.numbering import Numbering
from ...parallel.sharing import anywhere, require_finite, shared_errors
from . import means

# A ball fills just over half of its bounding box, and that mesh of the unknown should pass.
_FEW_CELLS_USED = 0.4


class Transfer:
    """The base class, which is the identity: it serves a control that is its own unknown.

    It is collective, as are the methods. Arrays hold this rank's values.

    Attributes:
        control: The user's function, or `Controls`.
        unknown: The function, or `Controls`, on whose cells TV is measured.
        layout: How the unknown's values are spread over the ranks.
    """

    def __init__(self, backend: Backend, control: Function, unknown: Function) -> None:
        self._backend, self.control, self.unknown = backend, control, unknown
        self.layout = blocks.numbering(backend, unknown).layout

    def refresh(self, control: Floats) -> None:
        """Take from the user's control the values that the unknown does not determine."""

    def to_control(self, unknown: Floats) -> Floats:
        """The control's values for those of the unknown."""
        return unknown

    def to_unknown(self, control: Floats) -> Floats:
        """Values of the unknown that give about these values of the control."""
        return control

    def composed_with(self, forward: Map) -> Map:
        """A map of the control, as a map of the unknown."""
        return forward

    def pulled_back(self, rows: Floats, offsets: Floats) -> tuple[Floats, Floats]:
        """Affine functions of the control, as functions of the unknown."""
        return rows, offsets


class MeanTransfer(Transfer):
    """The map for a control of which some part differs from its unknown."""

    def __init__(self, backend: Backend, control: Function, unknown: Function) -> None:
        super().__init__(backend, control, unknown)
        rows, columns = blocks.numbering(backend, control), blocks.numbering(backend, unknown)
        self._control_layout, comm = rows.layout, self.layout.comm
        pairs = enumerate(zip(blocks.parts(control), blocks.parts(unknown), strict=True))
        parts = [self._part(k, *pair, rows.sizes[k]) for k, pair in pairs]
        shares = None
        self._means = self._means_back = scipy.sparse.csr_matrix((0, 0))
        if comm.rank == 0:
            self._means = _joined(parts, rows, columns)
            self._means_back = means.normalised(self._means.T)
            starts = rows.layout.starts
            shares = [self._means[starts[k] : starts[k + 1]] for k in range(comm.size)]
        share = comm.scatter(shares)
        self._matrix, self._is_kept = Matrix(share, self.layout), np.diff(share.indptr) == 0
        space = backend.space(control, "control")
        sizes = zip(backend.sizes(space), backend.widths(space), strict=True)
        self._is_imaginary = np.concatenate([np.arange(size) % width == 1 for size, width in sizes])
        self._kept = np.zeros(len(self._is_kept))

    def _part(self, index: int, control: Function, unknown: Function, size: int) -> means.Means:
        if control is unknown:
            return scipy.sparse.identity(size, format="csr")
        backend, comm = self._backend, self.layout.comm
        name = f"control[{index}]" if blocks.is_listed(self.control) else "the control"
        with shared_errors(comm):
            source, target = backend.space(unknown, "space"), backend.space(control, "control")
            found = means.from_cells(backend, source, target)
            if comm.rank == 0 and not found.nnz:
                raise InputError(
                    f"No cell of space touches a point at which {name} has a value. The two meshes "
                    "must overlap. For a mesh of facets the control must have values on them, as a "
                    "Lagrange function does and a DG0 function on the cells does not."
                )
        used = comm.bcast(len(np.unique(found.indices)) / max(found.shape[1], 1))
        if used < _FEW_CELLS_USED:
            warnings.warn(
                f"Only {used:.0%} of the cells of space touch a point at which {name} has a value. "
                "If space is finer than the control, single cells can change those values at "
                "little cost in TV, and the answer may be spikes. Use a coarser space.",
                stacklevel=2,
            )
        return found

    def refresh(self, control: Floats) -> None:
        self._require_real(control, "The control")
        self._kept = np.where(self._is_kept, control, 0.0)
        require_finite(self.layout.comm, self._kept, "The control outside the cells of space")

    def _require_real(self, control: Floats, name: str) -> None:
        if anywhere(self.layout.comm, control[self._is_imaginary].any()):
            raise InputError(
                f"{name} has imaginary parts, but TV is that of a real function. Give the real "
                "and the imaginary part as two controls."
            )

    def to_control(self, unknown: Floats) -> Floats:
        whole = means.applied(self._means, self.layout.gather(unknown))
        return np.asarray(self._control_layout.scatter(whole, np.float64) + self._kept)

    def to_unknown(self, control: Floats) -> Floats:
        self._require_real(control, "The start")
        last = self._backend.read(self.unknown)
        if not anywhere(self.layout.comm, (self.to_control(last) != control).any()):
            return last
        whole = self._control_layout.gather(control)
        found = means.applied(self._means_back, whole)
        unseen = self.layout.scatter(np.diff(self._means_back.indptr) == 0, np.bool_)
        return self._filled(self.layout.scatter(found, np.float64), unseen)

    def _filled(self, values: Floats, unseen: Mask) -> Floats:
        """Give the cells that touch no point the median of the others, field by field."""
        fields = self._backend.fields(self._backend.space(self.unknown, "space"))
        fields, values, unseen = (self.layout.gather(own) for own in (fields, values, unseen))
        for field in np.unique(fields[unseen]):
            own = fields == field
            values[own & unseen] = np.median(values[own & ~unseen])
        return self.layout.scatter(values, np.float64)

    def composed_with(self, forward: Map) -> Map:
        return Transferred(forward, self.to_control, self._matrix, self._means)

    def pulled_back(self, rows: Floats, offsets: Floats) -> tuple[Floats, Floats]:
        shifts = self.layout.comm.allreduce(rows @ self._kept)
        return self._matrix.transposed_dot(np.ascontiguousarray(rows.T)).T, offsets + shifts


def read_transfer(backend: Backend, control: Function, spaces: Sequence[Any]) -> Transfer:
    """The map to a control, given the user's ``space`` for each of its parts. Collective."""
    listed, parts = blocks.is_listed(control), blocks.parts(control)
    whole = backend.space(control, "control")
    unknowns = []
    for k, (part, given) in enumerate(zip(parts, spaces, strict=True)):
        with shared_errors(backend.comm(whole)):
            name = f"space[{k}]" if listed else "space"
            unknowns.append(_unknown_for(backend, part, given, name, backend.comm(whole).size))
    if list(map(id, unknowns)) == list(map(id, parts)):
        return Transfer(backend, control, control)
    unknown = read_control(backend, unknowns if listed else unknowns[0], whole)
    return MeanTransfer(backend, control, unknown)


def _unknown_for(
    backend: Backend, control: Function, given: Any, name: str, ranks: int
) -> Function:
    """The control itself if it can be its own unknown, and otherwise a new DG0 function."""
    own = backend.space(control, "control")
    if backend.is_number(own):
        if given is not None:
            raise InputError(f"{name} must be None, since that control is an unknown number.")
        return control
    msh = backend.mesh(own)
    if given is not None:
        shape = backend.function(given, name).ufl_shape
        if not backend.components(given) or shape not in ((), control.ufl_shape):
            raise InputError(
                f"{name} must be DG0 (piecewise constant), and scalar or of the control's shape, "
                f"not {given.ufl_element()}. control_space(mesh) gives such a space."
            )
        if backend.comm(given).size not in (1, ranks):
            raise InputError(f"The mesh of {name} must be on the control's ranks, or on COMM_SELF.")
        msh = backend.mesh(given)
    if msh is backend.mesh(own) and backend.components(own):
        return control
    fits = given is not None and shape == control.ufl_shape
    return backend.function(given if fits else backend.cell_space(msh, control.ufl_shape), name)


def _joined(parts: Sequence[means.Means], rows: Numbering, columns: Numbering) -> means.Means:
    """The matrices of the parts as one, for the values of all parts."""
    data, row, column = [], [], []
    for k, part in enumerate(part.tocoo() for part in parts):
        data.append(part.data)
        row.append(rows.in_whole(k, part.row))
        column.append(columns.in_whole(k, part.col))
    places = np.concatenate(row), np.concatenate(column)
    shape = rows.layout.size, columns.layout.size
    return scipy.sparse.csr_matrix((np.concatenate(data), places), shape=shape)
