"""Warns of integrals over a tag that marks nothing, which FEniCS takes for zero in silence."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from types import FrameType
from typing import Any

from mpi4py import MPI

from ..handles import Form
from ..parallel.sharing import anywhere

_MEASURES = {
    "cell": ("dx", "cell"),
    "exterior_facet": ("ds", "boundary facet"),
    "interior_facet": ("dS", "interior facet"),
}


def warn_of_empty_tags(
    comm: MPI.Comm, form: Form, marks: Callable[[Any, str, Any, int], bool]
) -> None:
    """Warn on every rank of each tag in a form that no rank has an entity for. Collective.

    Args:
        comm: The ranks.
        form: A form on one mesh.
        marks: Given the mesh, the type of integral, the subdomain data and a tag, tells whether
            this rank has something to integrate over.
    """
    data: dict[str, Any] = {}
    seen = set()
    for integral in form.integrals():
        kind, ids = integral.integral_type(), integral.subdomain_id()
        for tag in ids if isinstance(ids, tuple) else (ids,):
            if isinstance(tag, str) or (kind, tag) in seen:
                continue
            seen.add((kind, tag))
            # The first data of each type serve all integrals of that type.
            tags = data.setdefault(kind, integral.subdomain_data())
            measure, entity = _MEASURES.get(kind, (kind, "entity"))
            if tags is None:
                cause = f'its measure has no tags. Use ufl.Measure("{measure}", subdomain_data=...)'
            elif anywhere(comm, marks(integral.ufl_domain().ufl_cargo(), kind, tags, tag)):
                continue
            else:
                cause = f"no {entity} has the tag {tag} in its subdomain_data"
            _warn(f"The integral over {measure}({tag}) is zero: {cause}.")


def _warn(message: str) -> None:
    """Warn at the user's line, so that the forms derived from one form warn once."""
    package, level = __name__.partition(".")[0], 1
    frame: FrameType | None = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
