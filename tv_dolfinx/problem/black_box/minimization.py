"""Reading a ``pyadjoint.MinimizationProblem``."""

from __future__ import annotations

from typing import Any

from ...forms.backend import Backend


def unpacked(backend: Backend, forward: Any, bounds: Any, constraints: Any) -> tuple[Any, Any, Any]:
    """The arguments of `TVProblem`, in the package's own terms."""
    return forward, bounds, constraints
