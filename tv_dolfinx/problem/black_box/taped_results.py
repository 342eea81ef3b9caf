"""What a tape of pyadjoint computes from its controls."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ...forms.blocks import original_of


def computed_from_controls(reduced: Any, unknowns: Sequence[Any]) -> list[Any]:
    """The functions, constants and numbers that a functional's tape computes from its controls.

    Args:
        reduced: A ``pyadjoint.ReducedFunctional``. Any other object has no tape, and gives none.
        unknowns: The functions of those of its controls that a run changes.
    """
    if not hasattr(getattr(reduced, "tape", None), "get_blocks"):
        return []
    free = {id(original_of(unknown)) for unknown in unknowns}
    reached = {own.block_variable for own in reduced.controls if id(own.control) in free}
    # Nothing can be written to a float, so no experiment would show that it is an unknown.
    found = [variable for variable in reached if isinstance(variable.output, float)]
    for block in reduced.tape.get_blocks():
        if not reached.isdisjoint(block.get_dependencies()):
            reached.update(block.get_outputs())
            found += block.get_outputs()
    # An object that has since been given other values on the tape has another variable.
    return [variable.output for variable in found if variable.output.block_variable is variable]
