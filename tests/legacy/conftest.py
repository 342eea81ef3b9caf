import dolfin as df
import pytest

# Forms are compiled without optimisation, which shortens a first run.
df.parameters["form_compiler"]["cpp_optimize"] = False


@pytest.fixture(params=["none", "shared_facet"])
def ghosts(request):
    df.parameters["ghost_mode"] = request.param
    yield
    df.parameters["ghost_mode"] = "none"
