import os
import shutil
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# dolfin and DOLFINx do not share a process: `pytest tests/legacy` runs that suite.
collect_ignore = ["legacy"]


def pytest_collection_modifyitems(config, items):
    if MPI.COMM_WORLD.size > 1:
        serial = [item for item in items if item.get_closest_marker("serial")]
        config.hook.pytest_deselected(items=serial)
        items[:] = [item for item in items if item not in serial]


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
        command = ["timeout", "-k", "5", "240", *prefix, sys.executable, *map(str, arguments)]
        done = subprocess.run(command, env=env, cwd=cwd, capture_output=True, text=True)
        assert not check or done.returncode == 0, done.stdout + done.stderr
        return done

    return run
