"""Find plastic and metal in a tank of water, from currents and voltages at its wall.

This is electrical impedance tomography. With --data and --reference it reads the files of the
Kuopio Tomography Challenge 2023; without them it simulates such a tank. It shows a coefficient in a
blocked form, many experiments, a calibrated instrument as a measurement, and correlated errors.
"""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from support import flags, say
from tomography import simulation
from tomography.files import FileError, Scan, read_scan, read_truth
from tomography.instrument import calibrate, covariance
from tomography.score import score, segment
from tomography.tank import ELECTRODES, Pixels, draw, tank, visibility

import tv_dolfinx as tv

WATER, IMPEDANCE = 0.79, 1e-5  # The conductivity of water, and the contact impedance.
CONTRAST = 0.95  # Metal conducts 39 times as well as water, and water than plastic.
REACH = 0.92  # The radius within which objects lie.
CELLS, ALPHA, SPARSITY = 3000, 40.0, 5.0
# For each run, its multiple of alpha and its tolerance.
STAGES = [(30, 1e-2), (1, 1e-3)]


class Model:
    """The complete electrode model of the tank, under some current patterns.

    Attributes:
        u: The control: the share of metal in each cell, or the negated share of plastic.
        impedance: The contact impedance, a constant.
        pdes: An experiment for each independent pattern.
        potentials: The measurement of each electrode's potential under each pattern.
    """

    def __init__(self, msh: Any, ds: Any, currents: np.ndarray) -> None:
        # The state is the potential in the water, and one number for each electrode.
        V = fem.functionspace(msh, ("Lagrange", 1))
        R = fem.functionspace(msh, basix.ufl.real_element(msh.basix_cell(), (ELECTRODES,)))
        space = ufl.MixedFunctionSpace(V, R)
        (w, w_el), (v, v_el) = ufl.TrialFunctions(space), ufl.TestFunctions(space)

        # Maxwell Garnett's conductivity of water with a share of near-perfect inclusions.
        self.u = fem.Function(tv.control_space(msh))
        sigma = WATER * (1 + CONTRAST * self.u) / (1 - CONTRAST * self.u)
        self.impedance = fem.Constant(msh, IMPEDANCE)
        a = sigma * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx
        a += sum((w - w_el[k]) * (v - v_el[k]) / self.impedance * ds(k) for k in range(ELECTRODES))
        a += w_el[0] * v_el[0] * ds(0)  # Grounds the first electrode.

        # The loads differ only in a constant, so share one compiled form and one factorisation.
        width = msh.comm.allreduce(fem.assemble_scalar(fem.form(1 * ds(0))))
        basis = scipy.linalg.orth(currents.T).T
        loads = [ufl.dot(fem.Constant(msh, row / width), v_el) * ds(0) for row in basis]
        states = [[fem.Function(V), fem.Function(R)] for _ in loads]
        first = tv.NonlinearPDE(a == loads[0], state=states[0], control=self.u)
        self.pdes = [first]
        self.pdes += [first.experiment(loads[k], state=states[k]) for k in range(1, len(loads))]

        # Every pattern is a combination of those, and so are its potentials.
        electrodes = tv.Measurement.matrix(np.eye(ELECTRODES), states[0][1])
        self.potentials = (
            currents @ basis.T @ tv.Measurement.stack(electrodes.of(y) for _, y in states)
        )
        self.pixels = Pixels(msh)

    def solve(self) -> np.ndarray:
        """The potentials for the present control."""
        for pde in self.pdes:
            pde.solve()
        return self.potentials.sample()


def reconstruct(model: Model, scan: Scan, alpha: float = ALPHA) -> list[tv.Result]:
    """Fit the change from the empty tank, in which most of the model's own error cancels."""
    msh = model.u.function_space.mesh
    model.u.x.array[:] = 0.0
    in_water, change = model.solve(), scan.voltages - scan.empty

    # The instrument acts on a measurement as it does on an array. Every rank has all the data.
    instrument = calibrate(scan.currents, scan.pairs, in_water, scan.empty)
    misfit = tv.MeasurementMisfit(
        instrument.record(model.potentials),
        np.ma.masked_invalid(instrument.record(in_water) + change),
        covariance=covariance(instrument, scan.voltages, change),
    )

    # No object touches the wall. A jump costs more where the electrodes see it better, or else a
    # small object beside them would be a cheaper explanation than the true one. With fewer
    # voltages the L1 cost is lower, or it would hide what they see little of.
    x = ufl.SpatialCoordinate(msh)
    limit = ufl.conditional(ufl.dot(x, x) < REACH**2, 1.0, 0.0)
    weight = fem.Function(model.u.function_space)
    wired = scan.pairs[:, np.isfinite(change).any(axis=0)].any(axis=1)
    weight.interpolate(lambda x: visibility(x, wired) ** 1.4)
    problem = tv.TVProblem(
        model.pdes,
        misfit,
        alpha=alpha,
        bounds=(-limit, limit),
        weight=weight,
        sparsity=SPARSITY * alpha * np.isfinite(change).mean(),
    )

    # Come down from a large alpha, which finds the objects before their details.
    results = []
    for factor, tolerance in STAGES:
        problem.alpha = factor * alpha
        result = tv.FCGCG(problem, rtol=tolerance, progress=False).solve()
        say(
            f"alpha {problem.alpha:g}: J = {result.objective:.1f} with {result.regions} regions; "
            f"{result.reason} after {result.iterations} iterations"
        )
        results.append(result)
    return results


def simulate(comm: MPI.Comm, cells: int, seed: int) -> tuple[Scan, np.ndarray]:
    """A scan of three random objects, and their picture. It has a finer mesh of its own."""
    random = np.random.default_rng(seed)
    truth, (currents, pairs) = simulation.random_objects(random, 3), simulation.protocol()
    model = Model(*tank(comm, 3 * cells, per_electrode=6), currents)
    empty = model.solve()
    model.pixels.paint(model.u, np.array([random.uniform(0, 0.03), -1.0, 1.0])[truth])
    voltages = simulation.recorded(random, currents, pairs, [empty, model.solve()])
    return Scan(currents, pairs, *voltages), truth


def main() -> None:
    parser, comm = flags(__doc__, CELLS), MPI.COMM_WORLD
    parser.add_argument("--data", type=Path, help="the voltages with objects, such as data1.mat")
    parser.add_argument("--reference", type=Path, help="those of the empty tank, ref.mat")
    parser.add_argument("--truth", type=Path, help="the true segmentation, to print the score")
    parser.add_argument(
        "--level", type=int, default=1, choices=range(1, 8), help="leave out what this level does"
    )
    parser.add_argument("--alpha", type=float, default=ALPHA, help="weight of the total variation")
    parser.add_argument("--seed", type=int, default=0, help="which tank to simulate")
    args = parser.parse_args()
    if (args.data is None) != (args.reference is None) or (args.truth and not args.data):
        parser.error("--data and --reference go together, and --truth needs them")
    if tuple(map(int, dolfinx.__version__.split(".")[:2])) < (0, 11):
        sys.exit("The electrode model needs the real elements of DOLFINx 0.11.")

    try:
        if args.data is None:
            scan, truth = simulate(comm, args.size, args.seed)
        else:
            scan, truth = read_scan(args.data, args.reference), None
            truth = read_truth(args.truth) if args.truth else None
        args.output.mkdir(parents=True, exist_ok=True)
    except (FileError, OSError) as error:
        sys.exit(f"error: {error}" if comm.rank == 0 else 1)

    model = Model(*tank(comm, args.size), scan.currents)
    reconstruct(model, scan.at_level(args.level), args.alpha)
    shares = model.pixels.picture(model.u)
    segmentation = segment(shares)
    if truth is not None:
        say(f"score {score(truth, segmentation):.4f}")
    if comm.rank == 0:
        np.save(args.output / "segmentation.npy", segmentation)
        draw(args.output / "eit.png", shares, segmentation, truth)
    say("Wrote", args.output / "eit.png", "and", args.output / "segmentation.npy")


if __name__ == "__main__":
    main()
