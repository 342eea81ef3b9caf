"""The public names, the direction of imports, and what works without which dependency."""

import ast
import dataclasses
import importlib
import inspect
import re
import shutil
import sys
import typing
from pathlib import Path
from unittest import mock

import cases
import pytest
import ufl

import tv_dolfinx as tv

pytestmark = pytest.mark.serial
PACKAGE = Path(tv.__file__).parent

# What each layer may import, of the package's layers and of the libraries that define them.
FENICS = {"dolfinx", "basix", "dolfin", "ufl", "petsc4py", "mpi4py", "pyvista"}
LAYERS = {  # From the bottom up.
    "core": set(),
    "graph": set(),
    "parallel": {"mpi4py"},
    "interface": set(),
    "optimality": set(),
    "subproblems": set(),
    "solvers": {"mpi4py"},
    "linalg": {"mpi4py", "petsc4py"},
    "forms": {"mpi4py", "petsc4py"},
    "misfits": {"mpi4py"},
    "forward": {"mpi4py", "petsc4py"},
    "problem": {"mpi4py"},
    "analysis": {"mpi4py"},
    "legacy": {"mpi4py", "dolfin"},
    "fe": {"mpi4py", "dolfinx", "basix", "ufl"},
    "plot": {"mpi4py", "pyvista"},
}
APART = {
    "optimality": {"parallel"},
    "subproblems": {"parallel"},
    "forward": {"misfits"},
    "fe": {"legacy"},
    "plot": {"legacy"},
}


def imports(path):
    """The libraries and the package's top-level folders that a file imports from."""
    depth = len(path.relative_to(PACKAGE).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level in (0, depth):
            yield from [node.module.split(".")[0]] if node.module else (a.name for a in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    below = set(list(LAYERS)[: list(LAYERS).index(layer)]) - APART.get(layer, set())
    found = {name for path in (PACKAGE / layer).rglob("*.py") for name in imports(path)}
    assert found & {*FENICS, *LAYERS, "tv_dolfinx"} <= below | LAYERS[layer]


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)


def test_only_one_module_imports_dolfinx():
    """`handles` names its classes for editors, and imports nothing when it runs."""
    found = {path.name for path in PACKAGE.rglob("*.py") if "dolfinx" in set(imports(path))}
    assert found == {"compat.py", "handles.py"}


ARITHMETIC = ["add", "sub", "mul", "truediv", "matmul", "pow"]
OPERATORS = [
    *(f"__{side}{name}__" for name in ARITHMETIC for side in ("", "r")),
    *("__neg__", "__pos__", "__bool__", "__len__", "__iter__", "__getitem__", "__call__"),
    *("__enter__", "__exit__"),
]


def describe(name, item):
    """Lines for a function's signature, or for a class, its public members and its operators."""

    def signature(function):
        parameters = inspect.signature(function).parameters.values()
        bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
        return str(inspect.Signature(bare))

    if not inspect.isclass(item):
        yield name + signature(item)
    elif issubclass(item, Exception):
        yield f"{name}: {', '.join(base.__name__ for base in item.__bases__)}"
    else:
        if dataclasses.is_dataclass(item):
            yield from (f"{name}.{f.name}" for f in dataclasses.fields(item) if f.name[0] != "_")
        elif item in (tv.ForwardMap, tv.NonlinearForwardMap):
            yield from (f"{name}.{attribute}" for attribute in item.__annotations__)
        elif name[0] != "<":  # Users do not build what has no name.
            yield name + signature(item.__init__)
        for member, value in inspect.getmembers(item):
            if member[0] != "_":
                yield f"{name}.{member}" + (signature(value) if callable(value) else "")
            if member in OPERATORS:
                yield f"{name}.{member}"
            if isinstance(value, property) and value.fset is not None:
                yield f"{name}.{member} = ..."


def instances():
    """An object of each class that is no dataclass, by the name of the class."""
    s = cases.poisson(cases.crossed(2))
    forms = {"state": s.y, "control": s.u, "bcs": s.bcs}
    levels = tv.Measurement.at(s.y, [[0.1, 0.2]])
    sensors, problem = tv.PointMisfit(s.y, [[0.1, 0.2]], [1.0]), cases.problem_of(s)
    old = s.y.copy()
    step = s.a == s.L + old * s.v * ufl.dx
    built = [
        tv.Constraint(s.u * ufl.dx, upper=1.0),
        tv.DualGraph(s.U),
        tv.FCGCG(problem),
        tv.Identity(s.u),
        tv.LinearPDE(s.a, s.L, **forms),
        tv.MeasurementMisfit(levels, [1.0]),
        tv.NonlinearPDE(s.a == s.L, **forms),
        tv.NonlinearTransientPDE(step, previous=old, dt=0.1, steps=1, **forms),
        tv.Objective(lambda values: (0.0, values), control=s.u),
        tv.TransientPDE(s.w * s.v * ufl.dx, s.a, s.L, dt=0.1, steps=1, **forms),
        levels,
        problem,
        sensors,
    ]
    return {type(item).__name__: item for item in built} | {"<MisfitSum>": sensors + sensors}


def attributes(name, instance):
    """Lines for the attributes that a constructor sets, and for those that may be assigned."""
    for attribute in [key for key in vars(instance) if key[0] != "_"]:
        yield f"{name}.{attribute}"
        try:
            setattr(instance, attribute, object())
        except AttributeError:
            continue
        yield f"{name}.{attribute} = ..."


@pytest.fixture
def legacy():
    """The module, on a stand-in for dolfin, which cannot share a process with DOLFINx."""
    sys.modules["dolfin"] = mock.MagicMock()
    yield importlib.import_module("tv_dolfinx.legacy")
    del tv.legacy
    for name in ("dolfin", "tv_dolfinx.legacy", "tv_dolfinx.legacy.backend"):
        del sys.modules[name]


def public_interface(legacy):
    from tv_dolfinx.fe.structure import SimpleSet

    items = {name: getattr(tv, name) for name in tv.__all__}
    items |= {f"plot.{name}": getattr(tv.plot, name) for name in tv.plot.__all__}
    items |= {f"legacy.{name}": getattr(legacy, name) for name in legacy.__all__}
    objects = instances()
    returned = [SimpleSet, type(objects["<MisfitSum>"])] + [
        typing.get_type_hints(function)["return"]
        for function in (tv.check_forward, tv.decompose, tv.l_curve, tv.regions)
    ]
    items |= {f"<{kind.__name__}>": kind for kind in returned}
    lines = {line for name, item in items.items() for line in describe(name, item)}
    lines |= {line for name, item in objects.items() for line in attributes(name, item)}
    return sorted(lines | {name for name in ["__version__"] if hasattr(tv, name)})


def test_the_public_names_and_signatures(legacy):
    """A line of this file may gain keywords with defaults; it may never go."""
    promised = (Path(__file__).parents[1] / "data" / "interface.txt").read_text().splitlines()
    assert public_interface(legacy) == promised


def test_every_public_name_is_in_the_reference():
    reference = (Path(__file__).parents[2] / "docs" / "api.rst").read_text()
    assert set(tv.__all__) <= set(re.findall(r":: tv_dolfinx\.(\w+)", reference))


def without(*modules):
    return f"import sys; sys.modules.update(dict.fromkeys({modules!r}))\n"


def test_importing_loads_nothing_heavy(launch):
    code = "import sys, tv_dolfinx; print(*{'dolfinx', 'numba', 'pyvista'} & set(sys.modules))"
    assert launch("-c", code).stdout.strip() == ""


@pytest.mark.parametrize(
    "missing", [("dolfinx",), ("dolfinx", "basix", "ufl", "mpi4py", "petsc4py")]
)
def test_a_missing_dolfinx_is_explained(launch, missing):
    code = without(*missing) + "import tv_dolfinx as tv; tv.LinearPDE"
    last = launch("-c", code, check=False).stderr.splitlines()[-1]
    assert re.search("InstallationError.*needs DOLFINx.*pip install dolfinx-solver-real", last)


def test_solving_needs_no_pyvista(launch, folder):
    code = without("pyvista", "matplotlib") + "from cases import *; r = solve(castle(crossed(4)))\n"
    done = launch("-c", code + "print(r); tv.plot.control(r, 'a.png')", cwd=folder, check=False)
    assert "Result: converged" in done.stdout
    assert "pip install pyvista" in done.stderr


def test_the_cache_of_a_read_only_installation_that_ranks_fill_at_once(launch, folder):
    shutil.copytree(PACKAGE, folder / "tv_dolfinx", ignore=shutil.ignore_patterns("__pycache__"))
    (folder / "tv_dolfinx" / "graph" / "__pycache__").touch()  # Unwritable even for root.
    code = (
        "import os, sys; os.environ['XDG_CACHE_HOME'] = sys.argv[1]\n"
        "import numpy as np; from tv_dolfinx.graph import weighted as w\n"
        "assert w.Graph(3, [0], [1], [1.0]).components[1] == 2\n"
        "print(len(w._label_pieces.stats.cache_hits))"
    )
    launch("-c", code, folder / "cache", ranks=3, cwd=folder)
    assert list((folder / "cache").rglob("*.nbi"))
    assert launch("-c", code, folder / "cache", cwd=folder).stdout.strip() == "1"
    nowhere = folder / "tv_dolfinx" / "py.typed" / "cache"
    assert launch("-c", code, nowhere, cwd=folder).stdout.strip() == "0"


def test_no_test_module_imports_another():
    for path in Path(__file__).parents[1].rglob("*.py"):
        imports = re.findall(r"^\s*(?:from|import) .*\btest_\w+", path.read_text(), re.MULTILINE)
        assert not imports, path
