import contextlib
import itertools
import os
import shutil
import tempfile
import zlib
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import settings

with contextlib.suppress(ImportError):  # The wheel of h5py, for tapes, must precede DOLFINx's HDF5.
    import h5py  # noqa: F401

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# These need stacks of their own, and run when they are named: `pytest tests/legacy`.
collect_ignore = ["complex", "legacy"]


def pytest_addoption(parser):
    parser.addoption("--queue", type=Path, help="an empty folder by which processes share the work")
    parser.addoption("--every-case", action="store_true", help="thin out nothing on several ranks")
    parser.addoption("--part", choices=["short", "long"], help="a sample on ranks, or the rest")


def pytest_collection_modifyitems(config, items):
    """Ranks share few cores, so they take only some cases of each test."""
    if MPI.COMM_WORLD.size == 1:
        return
    tests = {}
    for item in items:
        if not item.get_closest_marker("serial"):
            tests.setdefault(item.nodeid.partition("[")[0], []).append(item)
    kept = [item for name, cases in tests.items() for item in _part(config, name, cases)]
    config.hook.pytest_deselected(items=list(set(items) - set(kept)))
    items[:] = kept


def _part(config, name, cases):
    """The short part has the first case of one test in sixteen, and the long part all the rest."""
    cases = _cases_on_ranks(config, cases)
    short = 1 if zlib.crc32(name.encode()) % 16 == 0 else 0
    return {"short": cases[:short], "long": cases[short:], None: cases}[config.getoption("--part")]


def _cases_on_ranks(config, cases):
    """Two of a test's cases, or as many as its marker says, evenly spread from first to last."""
    marker = cases[0].get_closest_marker("cases_on_ranks")
    count = marker.args[0] if marker else 2
    if config.getoption("--every-case"):
        return cases
    if count == "all" or count > len(cases):
        count = len(cases)
    return [cases[round(index)] for index in np.linspace(0, len(cases) - 1, count)]


def pytest_runtestloop(session):
    """With ``--queue``, run the files that no other run has taken; those of scripts first."""
    queue, files = session.config.getoption("--queue"), {}
    if queue is None or session.testsfailed:
        return None
    for item in sorted(session.items, key=lambda item: item.path.parent.name != "project"):
        files.setdefault(item.path, []).append(item)

    def take(number):
        try:
            (queue / f"file-{number}").touch(exist_ok=False)
        except FileExistsError:
            return False
        return True

    def taken():
        comm = MPI.COMM_WORLD
        for number, items in enumerate(files.values()):
            if comm.bcast(comm.rank == 0 and take(number)):
                yield from items
        yield None

    for item, following in itertools.pairwise(taken()):
        item.ihook.pytest_runtest_protocol(item=item, nextitem=following)
        if session.shouldfail:
            raise session.Failed(session.shouldfail)
    return True


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    comm = MPI.COMM_WORLD
    path = comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None)
    yield Path(path)
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.fixture(scope="session")
def launch():
    """Runs Python in a process of its own, or in several under mpiexec, with a time limit."""
    import subprocess
    import sys

    # This process's own MPI settings would make a child take itself for one of its ranks.
    private = ("OMPI_", "PMIX_", "PMI_", "ORTE_", "HYDRA_")
    env = {key: value for key, value in os.environ.items() if not key.startswith(private)}
    env.update(
        OMPI_ALLOW_RUN_AS_ROOT="1",
        OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1",
        OMPI_MCA_rmaps_base_oversubscribe="1",
        OMPI_MCA_mpi_yield_when_idle="1",
        OMPI_MCA_hwloc_base_binding_policy="none",
        PRTE_MCA_rmaps_default_mapping_policy=":oversubscribe",
        PYTHONPATH=os.pathsep.join(
            filter(None, [str(Path(__file__).parent), env.get("PYTHONPATH")])
        ),
    )
    env.pop("DISPLAY", None)
    env.pop("WAYLAND_DISPLAY", None)
    search = os.pathsep.join([str(Path(sys.executable).parent), env["PATH"]])

    def run(*arguments, ranks=1, cwd=None, check=True):
        prefix = [shutil.which("mpiexec", path=search), "-n", str(ranks)] if ranks > 1 else []
        command = ["timeout", "-k", "5", "500", *prefix, sys.executable, *map(str, arguments)]
        done = subprocess.run(command, env=env, cwd=cwd, capture_output=True, text=True)
        assert not check or done.returncode == 0, done.stdout + done.stderr
        return done

    return run
