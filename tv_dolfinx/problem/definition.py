"""The problem that users define."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, TypeAlias, cast

import numpy as np
import numpy.typing as npt

from ..core.arrays import Floats
from ..errors import InputError
from ..forms import blocks
from ..forms.backend import Backend
from ..forward.stack import Forwards, state_maps
from ..handles import Expression, Space
from ..interface import validation
from ..interface.agreement import Compared, require_agreed
from ..interface.read_once import Screened, noted, symbols
from ..interface.validation import is_list
from ..misfits.sums import BuiltInMisfit, Misfits, flatten
from ..parallel.sharing import anywhere, shared_errors
from ..solvers.model import Problem
from ..solvers.result import Alpha
from .black_box.functional_model import FunctionalModel
from .black_box.functionals import Objective, read_functional
from .black_box.minimization import unpacked
from .bounds import Sampler
from .constraints import Constraint, ConstraintRows
from .control_cost import Terms
from .form_model import FormModel
from .independence import ArgumentCheck
from .penalty import Penalty
from .spaces.transfer import Transfer, read_transfer

Bound: TypeAlias = "Expression | Floats | float | None"
Pair: TypeAlias = "tuple[Bound, Bound]"


class TVProblem(Problem, Screened):
    """Minimise ``misfit + alpha * TV(u) + sparsity * L1(u)`` over the control. Collective.

    If the maps have a list of controls, each adds its own terms, and each keyword is one value for
    all or a list with one for each. A vector control adds those of all its components.
    A ``fem.Constant`` among the controls is an unknown number. It has only its bounds.

    Args:
        forward: A `LinearPDE`, `NonlinearPDE`, `TransientPDE`, `NonlinearTransientPDE`,
            `Identity`, `ForwardMap` or `NonlinearForwardMap`, or a list of them that share one
            control. Or, with no misfit, a whole functional: an `Objective`, or a
            ``pyadjoint.ReducedFunctional`` or ``MinimizationProblem``.
        misfit: A UFL functional of the state, a `PointMisfit`, a `MeasurementMisfit`, or a sum or
            list of multiples of these. It must be differentiable, not negative for admissible
            controls, and for an affine map convex. It may contain the control too.
        alpha: The regularisation weight. It may be changed between solves.
        bounds: The least and the greatest value of the control. Each is None, a number, an array
            with a value for each cell that the rank owns, or a function or UFL expression on the
            control's mesh, which is taken at the midpoints of the cells. Bounds that vary may be
            infinite in some cells, and equal in some.
        weight: What multiplies the jumps: a positive number, such an array, a function or UFL
            expression on the control's mesh, or ``MeshTags`` with a float for some facets and 1
            for the rest. It may contain ``FacetNormal``, and be zero on some facets. Where it
            differs between the two sides of a facet, they are averaged.
        boundary: Whether TV includes the integral of ``weight * abs(u)`` over the boundary, as if
            the control were zero outside.
        sparsity: The weight of the integral of ``abs(u)``, which makes the control exactly zero
            where it does little good.
        constraints: A list of `Constraint` objects, or of pyadjoint's linear constraints, with up
            to 256 rows together.
        values: The only numbers that the control may take; for several controls, one such list for
            all or a list of lists. The run then rounds the relaxed answer and improves that.
        isotropic: Whether TV is measured on a graph with more edges, so that it hardly depends on
            the directions of the facets.
        coupling: For a list of controls in one space, the weight of the integral of
            ``abs(u[k + 1] - u[k])`` for each k; or a list of such weights. Unknown numbers in the
            list of controls are passed over.
        space: The DG0 space in which the unknown is piecewise constant, on any mesh; by default
            that of the control's own cells. Each value of the control is the mean, by volume, of
            the unknown's cells that touch its point, and stays as it is if none does. ``bounds``,
            ``weight``, ``sparsity`` and ``values`` are those of the unknown, and on its mesh.

    Raises:
        InputError: If an argument is invalid.

    Warns:
        UserWarning: If a control on the cells appears only in boundary integrals.
    """

    _backend: ClassVar[Backend]
    _sample: Sampler | None = None

    def __init__(
        self,
        forward: Forwards | Objective | Any,
        misfit: Misfits | None = None,
        *,
        alpha: Alpha,
        bounds: Pair | Sequence[Pair | None] | None = None,
        weight: Expression | Floats | float | None = None,
        boundary: bool | Sequence[bool] = False,
        sparsity: float | Sequence[float] = 0.0,
        constraints: Sequence[Constraint] | None = None,
        values: npt.ArrayLike | None = None,
        isotropic: bool | Sequence[bool] = False,
        coupling: float | Sequence[float] = 0.0,
        space: Space | Sequence[Space | None] | None = None,
    ) -> None:
        forward, bounds, constraints = unpacked(self._backend, forward, bounds, constraints)
        self._arguments = {
            "forward": forward,
            "misfit": misfit,
            "bounds": bounds,
            "weight": weight,
            "boundary": boundary,
            "sparsity": sparsity,
            "constraints": constraints,
            "values": values,
            "isotropic": isotropic,
            "coupling": coupling,
        }
        functional = read_functional(self._backend, forward)
        maps = [] if functional else state_maps(self._backend, cast(Forwards, forward))
        if (misfit is None) == (functional is None):
            raise InputError(
                "Give a forward map with a misfit, or else a ReducedFunctional or an Objective "
                "alone, with every smooth term of J in it."
            )
        source = functional or maps[0]
        self._control, self._comm = source.control, source.comm
        self._screen = check = ArgumentCheck(self._backend, self._control, maps, forward)
        _check_parts(check, forward, misfit)
        self._numbers(alpha, "alpha")  # Refused before anything is built.
        each = (
            self._for_each(bounds, "bounds", self._has_pair_for_each(bounds)),
            self._for_each(weight, "weight", is_list(weight)),
            self._for_each(boundary, "boundary", is_list(boundary)),
            self._numbers(sparsity, "sparsity", or_zero=True),
            self._given_values(values),
            self._for_each(isotropic, "isotropic", is_list(isotropic)),
        )
        terms = list(map(Terms, *each))
        for own in terms:  # Until it was split, a list could have been that of a rank's cells.
            pair = (
                dict(enumerate(own.bounds))
                if is_list(own.bounds) and len(own.bounds) == 2
                else own.bounds
            )
            require_agreed(self._comm, {"weight": own.weight, "bounds": pair})
        transfer = self._arguments["space"] = self._transfer_for(space)
        rows = ConstraintRows(self._backend, self._control, check, constraints, transfer)
        self._penalty = Penalty(
            self._backend, transfer.unknown, check, terms, self._sample, rows, coupling
        )
        self.alpha = alpha
        if functional is None:
            model = FormModel(
                self._backend, cast(Forwards, forward), misfit, transfer, self._penalty
            )
            if space is not transfer:  # The original of a copy has given the hint.
                self._hint_at_facets(model.misplaced_controls())
            self._inner = model
        else:
            self._inner = FunctionalModel(functional, transfer, self._penalty)

    @property
    def alpha(self) -> Alpha:
        """The regularisation weight; a tuple if a list was given. Setting it is collective."""
        first = self._penalty.alpha
        if self._alphas is None:
            return first
        scaled = tuple(first * share for share in self._penalty.shares)
        return self._alphas if first == self._alphas[0] else scaled

    @alpha.setter
    def alpha(self, value: Alpha) -> None:
        alphas = self._numbers(value, "alpha")
        self._alphas = tuple(alphas) if is_list(value) and blocks.is_listed(self._control) else None
        shares = tuple(alpha / alphas[0] for alpha in alphas)
        # Ratios that differ by rounding alone keep the graph, and with it the solver's states.
        if not np.allclose(shares, self._penalty.shares, rtol=1e-15, atol=0.0):
            self._penalty.shares = shares
        self._penalty.alpha = alphas[0]

    def _for_each(self, given: Any, name: str, one_each: bool) -> list[Any]:
        """One value for each control."""
        count = len(blocks.parts(self._control))
        one_each = one_each and blocks.is_listed(self._control)
        with shared_errors(self._comm):
            if one_each and len(given) != count:
                raise InputError(
                    f"{name} is a list of {len(given)}, but control is a list of {count}. Give one "
                    "value for each control, or a single one for all."
                )
        return list(given) if one_each else [given] * count

    def _hint_at_facets(self, controls: list[int]) -> None:
        for k in controls:
            name = f"control[{k}]" if blocks.is_listed(self._control) else "The control"
            warnings.warn(
                f"{name} appears only in boundary integrals, but its TV is measured over all "
                "cells, so that a jump costs a whole interface through the domain. For TV along "
                "the boundary, use control_space of a mesh of facets from create_submesh: as the "
                "control's own space, or as space= for a Lagrange control.",
                stacklevel=3,
            )

    def _transfer_for(self, space: Any) -> Transfer:
        if isinstance(space, Transfer):  # A copy of a problem shares its unknown.
            return space
        spaces = self._for_each(space, "space", isinstance(space, list | tuple))
        require_agreed(self._comm, {"space": [own is None for own in spaces]}, Compared.ALL)
        if not isinstance(space, list | tuple):  # One space for all leaves the numbers out.
            parts = [self._backend.space(own, "control") for own in blocks.parts(self._control)]
            if not all(map(self._backend.is_number, parts)):
                spaces = [None if self._backend.is_number(own) else space for own in parts]
        return read_transfer(self._backend, self._control, spaces)

    def _has_pair_for_each(self, bounds: Any) -> bool:
        """Whether ``bounds`` has a pair, or None, for each control; and is not itself a pair."""
        entries = list(bounds) if is_list(bounds) else []
        arrays = [entry for entry in entries if isinstance(entry, np.ndarray) and entry.ndim]
        if anywhere(self._comm, any(len(array) != 2 for array in arrays)):  # Values in cells.
            return False
        count = len(blocks.parts(self._control))
        all_none = len(entries) == count and all(entry is None for entry in entries)
        return all_none or any(map(is_list, entries))

    def _given_values(self, given: Any) -> list[Floats | None]:
        """The sorted values of each control."""
        nested = is_list(given) and any(entry is None or is_list(entry) for entry in given)
        each = self._for_each(given, "values", nested)
        require_agreed(self._comm, {"values": each}, Compared.KIND)
        if all(own is None for own in each):
            return each
        self._screen.require_fixed([("values", symbols(given))])
        with shared_errors(self._comm):
            if any(own is None for own in each):
                raise InputError("values must be given for every control, or for none.")
            tables = [validation.array(own, "values") for own in each]
            if not all(t.ndim == 1 and np.isfinite(t).all() and len(set(t)) > 1 for t in tables):
                raise InputError("values must be a list of at least two different, finite numbers.")
        tables = [np.unique(table) for table in tables]
        require_agreed(self._comm, {"values": tables}, Compared.ALL)
        return [*tables]

    def _numbers(self, given: Any, name: str, *, or_zero: bool = False) -> list[float]:
        values = self._for_each(given, name, is_list(given))
        listed = is_list(given) and blocks.is_listed(self._control)
        with shared_errors(self._comm):
            numbers = [
                validation.positive(value, f"{name}[{k}]" if listed else name, or_zero=or_zero)
                for k, value in enumerate(values)
            ]
        self._screen.require_fixed([(name, symbols(given))])
        require_agreed(self._comm, {name: numbers if listed else numbers[0]}, Compared.ALL)
        return list(self._comm.bcast(numbers))  # The ranks may still differ by rounding.


def arguments_of(problem: TVProblem) -> dict[str, Any]:
    """The arguments from which a problem was made, with its present alpha."""
    return {**problem._arguments, "alpha": problem.alpha}  # noqa: SLF001


def replaced(problem: TVProblem, **changes: Any) -> TVProblem:
    """A copy of a problem with some arguments changed, for a search to work on. Collective.

    The copy shares the user's functions, and the forward maps with their factorisations.
    """
    return type(problem)(**{**arguments_of(problem), **changes})


def _check_parts(check: ArgumentCheck, forward: Any, misfit: Any) -> None:
    """Test what the forward maps and the terms of the misfit have read once."""
    terms = flatten(misfit)
    owners = [*(forward if is_list(forward) else [forward]), *(term for term, _ in terms)]
    check.require_fixed(argument for owner in owners for argument in noted(owner))
    check.require_fixed(("The factor of a misfit", factors) for _, factors in terms)
    for term, _ in terms:
        if isinstance(term, BuiltInMisfit):
            check.follow("values", partial(getattr, term, "values", None))
