"""Problems with given values that are small enough for brute force.

``python tests/small_designs.py 200`` counts how often the answer is the true minimum.
"""

import sys

import cases
import dense
import numpy as np
import ufl

import tv_dolfinx as tv


def draw(seed, comm):
    """Two values on 18 cells, or three uneven ones on 8; every third problem has a budget."""
    random = np.random.default_rng(seed)
    s = cases.poisson(cases.irregular(3 if seed % 2 else 2, comm), degree=2)
    wave, level = random.normal(0, 2, 3), random.uniform(2, 10)
    s.data.interpolate(lambda x: 0.5 + 0.5 * np.sin(wave[0] * x[0] + wave[1] * x[1] + wave[2]))
    s.alpha = 10 ** random.uniform(-4, -2.5)
    options = {"values": [0.0, level] if seed % 2 else [-1.0, level / 3, level]}
    if seed % 3 == 0:
        options["constraints"] = [tv.Constraint(s.u * ufl.dx, upper=random.uniform(4, 9))]
    return s, options


def brute_force(s, options):
    """The least J of all controls with those values."""
    values, cells = np.array(options["values"]), len(s.u.x.array)
    controls = values[np.indices([len(values)] * cells, dtype=np.int8).reshape(cells, -1).T]
    for constraint in options.get("constraints", []):
        controls = controls[
            controls @ dense.vector(ufl.TestFunction(s.U) * ufl.dx) <= constraint.upper
        ]
    K, (H, g, F0) = dense.pde_map(s)[0], dense.form_misfit(s.misfit, s.y)
    misfits = (controls @ (K.T @ H @ K) * controls).sum(axis=1) / 2 + controls @ (K.T @ g) + F0
    return (misfits + s.alpha * np.abs(controls @ dense.jump_matrix(s.U).T).sum(axis=1)).min()


if __name__ == "__main__":
    shares = []
    for seed in range(int(sys.argv[1])):
        s, options = draw(seed, cases.WORLD)
        least, result = brute_force(s, options), cases.solve(cases.problem_of(s, **options))
        shares.append([result.objective / least - 1, 1 - (result.objective - result.gap) / least])
    above, below = np.transpose(shares)
    print(f"The answer is the minimum in {np.count_nonzero(above < 1e-9)} of {len(above)}.")
    print(f"At worst it is {above.max():.1%} above it.")
    print(f"The bound is below it by {below.min():.1e} to {below.max():.1%}.")
