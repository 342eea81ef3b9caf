"""Direct current from point electrodes, in a ground that does not change across the profile.

The cosine transform across the profile turns the 3D potential into 2D ones, which solve

    -div(sigma grad(y)) + k^2 sigma y = delta

for each wavenumber k (Dey and Morrison, Geophysical Prospecting 27, 1979). A weighted sum of a few
of them transforms back. No current leaves through the surface or the far sides of the mesh.
"""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.optimize
import scipy.special
import ufl
from dolfinx import fem
from ufl import ds, dx, grad, inner

import tv_dolfinx as tv

ACCURACY = 2e-3  # Of the sum over the wavenumbers, for a uniform ground.


def wavenumbers(shortest: float, longest: float) -> tuple[np.ndarray, np.ndarray]:
    """The fewest wavenumbers, and their weights, that serve between these two distances.

    In a uniform ground the 2D potential is K0(k r) / pi, and the 3D one 1 / (2 pi r). The sum is
    fitted to that and to its slope, as by Xu, Duan and Zhang (Geophysical Prospecting 48, 2000).
    """
    r = np.geomspace(1, longest / shortest, 100)[:, None]

    def fit(logarithms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        kr = r * np.exp(logarithms)
        terms = np.vstack([r * scipy.special.k0(kr), r * kr * scipy.special.k1(kr)])
        weights = np.linalg.lstsq(terms, np.ones(len(terms)), rcond=None)[0]
        return weights, terms @ weights - 1

    for count in range(3, 30):
        start = np.linspace(np.log(0.3 / r.max()), np.log(2), count)
        best = scipy.optimize.least_squares(lambda logarithms: fit(logarithms)[1], start).x
        weights, errors = fit(best)
        if np.abs(errors).max() < ACCURACY:
            return np.exp(best) / shortest, weights / (2 * shortest)
    raise ValueError(f"No wavenumbers serve all distances from {shortest:g} to {longest:g}.")


class Survey:
    """The equations of all readings on one mesh. Collective.

    Attributes:
        control: The natural logarithm of the resistivity, which starts at zero.
        pdes: One for each wavenumber and current electrode.
        resistances: The measurement of each reading's voltage over its current.
        uniform: What that is in a ground of one ohm metre: one over the geometric factor.
    """

    def __init__(self, msh: Any, electrodes: np.ndarray, abmn: np.ndarray) -> None:
        V = fem.functionspace(msh, ("Lagrange", 2))
        w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.control, self.pdes = fem.Function(tv.control_space(msh)), []
        sources = np.unique(abmn[:, :2][abmn[:, :2] >= 0])
        loads, currents = zip(*(_point_source(v, electrodes[k]) for k in sources), strict=True)
        sensors = tv.Measurement.at(fem.Function(V), electrodes)

        # Deep layers act as sources beyond the farthest electrode. Two poles feel them most.
        has_two_poles = ((abmn < 0).sum(axis=1) == 2).any()
        distances = np.linalg.norm(electrodes[:, None] - electrodes, axis=2)
        shortest = distances[distances > 0].min()
        longest = (8 if has_two_poles else 2) * distances.max()
        potentials = 0
        for k, weight in zip(*msh.comm.bcast(wavenumbers(shortest, longest)), strict=True):
            across = fem.Constant(msh, k**2) * w * v
            a = ufl.exp(-self.control) * (inner(grad(w), grad(v)) + across) * dx
            first = tv.NonlinearPDE(a == loads[0], state=fem.Function(V), control=self.control)
            group = [first, *(first.experiment(load, state=fem.Function(V)) for load in loads[1:])]
            potentials += weight * np.stack([sensors.of(pde.state) for pde in group])
            self.pdes += group
        potentials = potentials / np.array(currents)[:, None]

        # A reading is AM - AN - BM + BN, without the terms of electrodes at infinity.
        rows = np.searchsorted(sources, abmn[:, :2])
        signs = np.where(abmn >= 0, [1.0, -1.0, 1.0, -1.0], 0.0)
        self.resistances = sum(
            potentials[rows[:, source], abmn[:, sensor]] * (signs[:, source] * signs[:, sensor])
            for source in (0, 1)
            for sensor in (2, 3)
        )
        self.uniform = self.simulate()

    def simulate(self) -> np.ndarray:
        """The resistances for the present control."""
        for pde in self.pdes:
            pde.solve()
        return self.resistances.sample()


def _point_source(v: Any, electrode: np.ndarray) -> tuple[ufl.Form, float]:
    """The load of a current into one node of the surface, and the size of that current."""
    msh = v.ufl_function_space().mesh
    hat = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    distances = np.linalg.norm(
        hat.function_space.tabulate_dof_coordinates()[:, :2] - electrode, axis=1
    )
    nearest = msh.comm.allreduce(distances.min(initial=np.inf), MPI.MIN)
    hat.x.array[:] = distances <= nearest + 1e-13 * np.abs(msh.geometry.x).max(initial=0.0)
    # Along a facet, the mean of this density times any quadratic is that quadratic's value at the
    # node. So the load is exactly a point's, without ufl.dP, which older releases lack.
    density = ufl.conditional(hat > 1e-6, 3 - 24 * hat + 30 * hat**2, 0.0)
    current = msh.comm.allreduce(fem.assemble_scalar(fem.form(density * ds(degree=4))))
    return density * v * ds(degree=4), current
