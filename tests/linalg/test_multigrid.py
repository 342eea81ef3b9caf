"""Rough block solves on the levels of GAMG, against exact ones."""

import cases
import dense
import numpy as np
import pytest
from cases import WORLD, solve
from reference import VALUES

import tv_dolfinx as tv
from tv_dolfinx.interface.facade import inside
from tv_dolfinx.linalg import multigrid

GAMG = {"ksp_type": "cg", "pc_type": "gamg"}


@pytest.fixture
def answers(monkeypatch):
    """Lets small meshes use the cycle, and records whether each of its solves got an answer."""
    found, original = [], multigrid.BlockMultigrid.solve

    def recorded(*arguments):
        solutions = original(*arguments)
        found.append(solutions is not None)
        return solutions

    monkeypatch.setattr(multigrid, "LEAST_ROWS", 0)
    monkeypatch.setattr(multigrid.BlockMultigrid, "solve", recorded)
    return found


@pytest.mark.parametrize("rtol", [1e-3, 1e-8])
def test_each_load_is_solved_at_its_own_scale(answers, rtol):
    pde = cases.pde_of(cases.poisson(cases.crossed(16)), petsc_options=GAMG)
    operator = inside(pde).operators[0]
    loads = np.random.default_rng(WORLD.rank).uniform(size=(19, len(operator.fixed)))
    loads *= ~operator.fixed * np.append(np.geomspace(1e-30, 1e30, 18), 0.0)[:, None]
    exact, rough = operator.solver.solve(loads), operator.solver.solve(loads, rtol=rtol)
    errors, sizes = (WORLD.allreduce((x**2).sum(axis=1)) ** 0.5 for x in (rough - exact, exact))
    assert answers == [True] and (errors <= 3 * rtol * sizes).all()


def test_the_first_state_is_tight_since_others_inherit_its_error():
    pde = cases.pde_of(cases.poisson(cases.crossed(16)), petsc_options=GAMG)
    operator = inside(pde).operators[0]
    load = 1.0 * ~operator.fixed[None]
    exact, rough = operator.solver.solve(load), operator.solver.solve(load, rtol=0.02)
    error, size = (WORLD.allreduce((x**2).sum()) ** 0.5 for x in (rough - exact, exact))
    assert error <= 1e-5 * size


@pytest.mark.cases_on_ranks("all")
@pytest.mark.parametrize("ghosts", cases.GHOSTS)
@pytest.mark.parametrize("poor", [False, True])
def test_reference_value(answers, monkeypatch, ghosts, poor):
    if poor:
        monkeypatch.setattr(multigrid, "_STEPS_PER_DIGIT", 0.4)
    s = cases.poisson(cases.crossed(16, ghost_mode=ghosts))
    result = solve(tv.TVProblem(cases.pde_of(s, petsc_options=GAMG), s.misfit, alpha=s.alpha))
    dense.assert_optimal(result, VALUES["castle 16"][-1])
    assert answers == [False] if poor else answers and all(answers)
