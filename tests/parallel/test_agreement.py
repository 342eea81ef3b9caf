"""An argument that differs between ranks, where it must not, is refused on all of them."""

import cases
import numpy as np
import pytest
from cases import WORLD, constant, function, owned
from ufl import dx

import tv_dolfinx as tv

pytestmark = pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
LAST = WORLD.rank == WORLD.size - 1
POINTS = [[0.1, 0.2], [-0.4, 0.3]]


def calls():
    """Public calls with valid arguments, and a second valid value for some of those."""
    s = cases.poisson(cases.crossed(2))
    old, z, m, t = function(s.V), function(s.V), s.w * s.v * dx, constant(s.msh, 0.0)
    pde, at, problem = cases.pde_of(s), tv.Measurement.at(s.y, POINTS), cases.problem_of(s)
    unknowns = {"state": s.y, "control": s.u, "bcs": s.bcs}
    common = {**unknowns, "petsc_options": {"ksp_type": "cg"}, "configure_ksp": lambda ksp: None}
    others = {"bcs": [], "control": [s.u], "petsc_options": {"ksp_type": "gmres"}}
    times = {"dt": 0.1, "steps": 2, "update": lambda now: None, "time": t}
    heat = tv.TransientPDE(m, s.a, s.L, dt=0.1, steps=2, **unknowns)
    noise = {"values": [1, 2], "std": [1, 2], "loss": "huber", "delta": 1.0}
    other_noise = {"values": [1, 3], "std": 2, "loss": "squared", "delta": 2.0}
    budget, sensors = tv.Constraint(s.u * dx, upper=1), tv.MeasurementMisfit(at, [1, 2])
    yield tv.LinearPDE, {"a": s.a, "L": s.L, **common}, {"a": 2 * s.a, "L": s.L + s.L, **others}
    yield tv.NonlinearPDE, {"F": s.a == s.L, **common}, {"F": s.a + m == s.L, **others}
    yield pde.experiment, {"L": s.L, "state": z, "bcs": s.bcs}, {"state": function(s.U)}
    yield pde.apply, {"control": owned(s.u)}, {"control": np.ones(99)}
    yield (
        tv.TransientPDE,
        {"m": m, "a": s.a, "L": s.L, "theta": 1, "initial": 1, "profile": np.cos, **unknowns}
        | times,
        {"dt": 0.2, "steps": 3, "theta": 0.5, "initial": 2, "profile": np.sin},
    )
    yield (
        tv.NonlinearTransientPDE,
        {"F": s.a == s.L + old * s.v * dx, "previous": old, "memory": 1e9, **unknowns, **times},
        {"previous": [old, z], "steps": 3},
    )
    yield heat.at, {"time": 0.1}, {"time": 0.2}
    yield (
        tv.Measurement.at,
        {"expression": s.y, "points": POINTS, "state": s.y},
        {"points": [[0, 0]]},
    )
    yield tv.Measurement.integrals, {"forms": [s.y * dx], "state": s.y}, {"forms": [s.y * dx] * 2}
    yield at.of, {"state": z}, {"state": {s.y: z}}
    yield lambda other: tv.Measurement.stack([at, other]), {"other": at}, {"other": at[:1]}
    yield lambda other: at - other, {"other": at}, {"other": 0}
    yield lambda factor: at * factor, {"factor": 2}, {"factor": 3}
    yield lambda index: np.take(at[index], [0]), {"index": [0]}, {"index": [1]}
    yield lambda matrix: at @ matrix, {"matrix": [1, 2]}, {"matrix": np.eye(2)}
    yield tv.MeasurementMisfit, {"measurement": at, **noise}, other_noise
    yield tv.PointMisfit, {"y": s.y, "points": POINTS, **noise}, other_noise
    yield lambda factor: tv.TVProblem(pde, sensors * factor, alpha=1), {"factor": 2}, {"factor": 3}
    yield (
        lambda upper: tv.TVProblem(
            pde, s.misfit, alpha=1, constraints=[tv.Constraint(s.u * dx, upper=upper)]
        ),
        {"upper": 1},
        {"upper": 2},
    )
    yield (
        tv.TVProblem,
        {"forward": pde, "misfit": s.misfit, "alpha": 1, "bounds": (0, 1), "weight": 2}
        | {"boundary": True, "sparsity": 1, "constraints": [budget], "values": [0, 1]},
        {"forward": [pde], "misfit": s.misfit + sensors, "alpha": 2, "bounds": (0, 2), "weight": 3}
        | {"boundary": False, "sparsity": 0, "constraints": [budget] * 2, "values": [0, 1, 2]},
    )
    yield (
        lambda **options: tv.FCGCG(problem, **options),
        {"method": "regions", "rtol": 1e-3, "max_it": 5, "memory": 1e9, "checkpoint": "run.npz"},
        {"method": "one-cut", "rtol": 1e-4, "max_it": 6},
    )
    yield tv.FCGCG(problem, progress=False).solve, {"start": s.u}, {"start": "run.npz"}
    yield lambda alpha: setattr(problem, "alpha", alpha), {"alpha": 1}, {"alpha": 2}
    yield lambda alphas: tv.alpha_path(problem, alphas), {"alphas": [1, 2]}, {"alphas": iter([1])}
    yield lambda alphas: tv.l_curve(problem, alphas), {"alphas": [1, 2, 3]}, {"alphas": [1, 2, 4]}
    yield lambda level: tv.discrepancy_principle(problem, level), {"level": 1}, {"level": 2}
    square = cases.mesh.create_unit_square(WORLD, 2, 2)
    yield lambda normals: tv.anisotropy(square, normals), {"normals": [1, 0]}, {"normals": [0, 1]}


def test_each_argument_as_none_as_another_type_and_as_another_value():
    for call, arguments, others in calls():
        if not arguments.keys() & {"alphas", "level"}:  # A search is slow on several ranks.
            call(**arguments)
        changes = [(name, wrong) for name in arguments for wrong in (None, {1.5})]
        for name, value in [*changes, *others.items()]:
            if call is tv.PointMisfit and name == "y":  # That rank could not know the others.
                continue
            if call is tv.MeasurementMisfit and name == "measurement":
                continue
            with pytest.raises(tv.InputError):
                call(**arguments | ({name: value} if LAST else {}))
                pytest.fail(f"{name} = {value!r} was taken by {call}")


def test_the_message_names_the_argument_and_both_values():
    s = cases.poisson(cases.crossed(2))
    with pytest.raises(tv.InputError, match=r"weight must be the same .* 0 has 2.0 and .* has 3.0"):
        cases.problem_of(s, weight=3 if LAST else 2)


def test_what_may_differ_does():
    s = cases.poisson(cases.crossed(2))
    cells, wobble = len(owned(s.u)), 1 + 1e-15 * WORLD.rank
    expected = cases.solve(cases.problem_of(s, bounds=(-4, 12))).objective
    problem = tv.TVProblem(
        cases.pde_of(s, petsc_options_prefix=f"rank{WORLD.rank}_"),
        s.misfit,
        alpha=s.alpha * wobble,
        bounds=([-4] * cells, np.full(cells, 12.0)),
        weight=np.ones(cells),
    )
    callback = (lambda row: False) if LAST else None
    solver = tv.FCGCG(problem, progress=LAST, callback=callback, memory=1e9 + WORLD.rank)
    assert solver.solve().objective == pytest.approx(expected, rel=1e-7)


def test_objectives_files_and_pictures(folder):
    s = cases.poisson(cases.crossed(2))
    result = cases.solve(cases.problem_of(s))
    with pytest.raises(tv.InputError, match="function must be the same"):
        tv.Objective(None if LAST else len, control=s.u)
    with pytest.raises(tv.InputError, match="path must be the same"):
        tv.write_result(result, folder / f"rank{WORLD.rank}.pvd")
    with pytest.raises(tv.InputError, match="truth must be the same"):
        tv.plot.control(result, folder / "control.png", truth=None if LAST else s.data)
