"""The results along a path of alphas. Programs import their class from here."""

from dataclasses import dataclass

from .result import Result


@dataclass(frozen=True, eq=False)
class LCurve:
    """The trade-off between misfit and TV along a path of alphas.

    Attributes:
        results: One for each alpha, from the largest alpha to the smallest.
        corner: The one at which the curve of log TV against log misfit bends most.
    """

    results: tuple[Result, ...]
    corner: Result
