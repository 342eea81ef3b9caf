"""The searches for alpha, where the controls are coupled."""

import cases
import pytest
from time_lapse import coupled, time_lapse

import tv_dolfinx as tv

pytestmark = cases.needs_blocks


@pytest.mark.parametrize(
    "options",
    [
        {"coupling": 1e-3},
        {"coupling": 3e-2, "isotropic": True},
        {"coupling": [1.0, 1e-2], "sparsity": 1e-3, "bounds": (0, None)},
    ],
)
def test_the_optimum_starts_to_vary_just_below_the_critical_alpha(options):
    problem = coupled(time_lapse(), **options)
    critical = tv.critical_alpha(problem, progress=False)
    above, below = tv.alpha_path(problem, [1.001 * critical, 0.999 * critical], rtol=1e-11)
    assert above.tv == 0 < below.tv
