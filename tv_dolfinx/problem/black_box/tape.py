"""What lies between the controls of a pyadjoint tape and its functional.

dolfinx-adjoint raises nothing if a KSP or a SNES diverges, and starts each SNES from the state of
the last replay. So the solves are checked here, and can start from earlier solutions.
dolfin-adjoint does neither of those things, and its blocks are left alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ...core.arrays import Floats
from ...errors import SolverError

# A solver that misses a tolerance below rounding has still solved its equation, if Newton's last
# update, or the linear residual, is this small a part of the solution or the right-hand side.
_LAST_UPDATE, _RESIDUAL = 1e-8, 1e-10
# A state that is zero to rounding has no such size. There the update is compared with the largest
# values that the state has had.
_ROUNDING = 1e-14
_MAXIMUM_NORM = 3  # PETSc's NORM_INFINITY.


class Guesses(NamedTuple):
    """Solutions of a tape's nonlinear equations, from which a later replay can start.

    Attributes:
        stored: What each variable of the tape had stored.
        live: The user's states, each with its values. A solve starts from these if a schedule of
            checkpoints has left its variable without a function.
    """

    stored: Mapping[Any, Any] = {}
    live: Sequence[tuple[Any, Floats]] = ()


class Tape:
    """The blocks of a ``ReducedFunctional`` that its value depends on.

    Attributes:
        variables: The functional, and all the variables of the tape that it is computed from.
    """

    def __init__(self, reduced: Any) -> None:
        self._reduced = reduced
        self._largest: dict[int, float] = {}
        self.refresh()

    def refresh(self) -> None:
        """Read the blocks anew."""
        reduced = self._reduced
        self.variables: set[Any] = set()
        self._solves: list[Any] = []
        if not (hasattr(reduced, "tape") and hasattr(reduced, "functional")):
            return
        controls = {control.block_variable for control in reduced.controls}
        self.variables.add(reduced.functional.block_variable)
        for block in reversed(reduced.tape.get_blocks()):
            outputs = set(block.get_outputs())
            # pyadjoint does not replay a block that gives a control.
            if outputs & self.variables and not outputs & controls:
                self.variables.update(block.get_dependencies())
                if hasattr(block, "get_reference_problem"):
                    self._solves.append(block)

    def guesses(self) -> Guesses:
        """The present solutions of the nonlinear equations."""
        variables = [
            variable
            for block in self._solves
            if _is_snes(block.get_reference_problem().solver)
            for variable in block.get_outputs()
        ]
        states = {id(variable.output): variable.output for variable in variables}
        return Guesses(
            {variable: variable.checkpoint for variable in variables},
            [(state, state.x.array.copy()) for state in states.values()],
        )

    @contextmanager
    def checked_solves(self, guesses: Guesses) -> Iterator[None]:
        """Have each solve start from its guess, and raise `SolverError` unless it converges."""
        for state, values in guesses.live:
            state.x.array[:] = values
        # One solver may serve many time steps, so it has to be asked after each.
        for block in self._solves:
            forward, adjoint = block.prepare_recompute_component, block.prepare_evaluate_adj
            block.prepare_recompute_component = partial(
                self._solve_forward, block, guesses, forward
            )
            block.prepare_evaluate_adj = partial(_solve_adjoint, block, adjoint)
        try:
            yield
        finally:
            for block in self._solves:
                del block.prepare_recompute_component, block.prepare_evaluate_adj

    def _solve_forward(
        self, block: Any, guesses: Guesses, solve: Callable[..., Any], *arguments: Any
    ) -> Any:
        for variable in block.get_outputs():
            variable.checkpoint = guesses.stored.get(variable, variable.checkpoint)
        solver = block.get_reference_problem().solver
        states = [variable.output for variable in block.get_outputs()]
        sizes = [np.abs(state.x.array).max(initial=0.0) for state in states]
        sizes.append(self._largest.get(id(states[0]), 0.0))
        largest = states[0].function_space.mesh.comm.allreduce(
            max(filter(np.isfinite, sizes)), MPI.MAX
        )
        self._largest[id(states[0])] = largest
        with _without_errors(solver):
            solved = solve(*arguments)
        _require_converged(solver, "A solve", "petsc_options", _ROUNDING * largest)
        return solved


def _solve_adjoint(block: Any, solve: Callable[..., Any], *arguments: Any) -> Any:
    with _without_errors(_adjoint_solver(block)):
        solved = solve(*arguments)
    _require_converged(_adjoint_solver(block), "An adjoint solve", "adjoint_petsc_options")
    return solved


def _adjoint_solver(block: Any) -> Any:
    """The KSP of the adjoint equation, or None before its first solve."""
    adjoint = getattr(block.get_reference_problem(), "_adjoint_solver", None)
    return None if adjoint is None else adjoint.solver


@contextmanager
def _without_errors(solver: Any) -> Iterator[None]:
    """Have a solver return if it fails. An error from within PETSc may leave its vectors locked."""
    solvers = [] if solver is None else [solver, _ksp(solver)]
    raising = [own for own in solvers if own.getErrorIfNotConverged()]
    for own in raising:
        own.setErrorIfNotConverged(False)
    try:
        yield
    finally:
        for own in raising:
            own.setErrorIfNotConverged(True)


def _require_converged(solver: Any, what: str, options: str, rounding: float = 0.0) -> None:
    code = 0 if solver is None else solver.getConvergedReason()
    if code >= 0:
        return
    reason = next((name for name, own in vars(solver.ConvergedReason).items() if own == code), code)
    if not _is_at_rounding(solver, str(reason), rounding):
        _discard_failed_factors(_ksp(solver))
        kind = "SNES" if _is_snes(solver) else "KSP"
        raise SolverError(
            f"{what} on the tape did not converge: its {kind} ended with {reason}. "
            f"Check the equation and its {options}."
        )


def _discard_failed_factors(ksp: Any) -> None:
    """After one factorisation has failed, MUMPS would skip all later ones."""
    preconditioner = ksp.getPC()
    if preconditioner.getType() in ("lu", "cholesky") and preconditioner.getFailedReason():
        operators = preconditioner.getOperators()
        preconditioner.reset()
        ksp.setOperators(*operators)


def _is_at_rounding(solver: Any, reason: str, rounding: float) -> bool:
    solution = solver.getSolution()
    if _is_snes(solver):
        stalled = reason in ("DIVERGED_MAX_IT", "DIVERGED_LINE_SEARCH")
        if not (stalled and solver.getType() == "newtonls"):
            return False
        update = solver.getSolutionUpdate().norm(_MAXIMUM_NORM)
        return bool(0 < update <= max(_LAST_UPDATE * solution.norm(_MAXIMUM_NORM), rounding))
    load = solver.getRhs()
    residual = load.duplicate()
    solver.getOperators()[0].mult(solution, residual)
    residual.axpy(-1.0, load)
    size = residual.norm()
    residual.destroy()
    return bool(size <= _RESIDUAL * load.norm())


def _is_snes(solver: Any) -> bool:
    return hasattr(solver, "getKSP")


def _ksp(solver: Any) -> Any:
    return solver.getKSP() if _is_snes(solver) else solver
