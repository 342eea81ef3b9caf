import dolfin as df
import pytest


@pytest.fixture(params=["none", "shared_facet"])
def ghosts(request):
    df.parameters["ghost_mode"] = request.param
    yield
    df.parameters["ghost_mode"] = "none"
