"""Find the permittivity of long cylinders from the microwaves that they scatter.

With --data it reads a file of the Institut Fresnel (Geffrin, Sabouroux and Eyraud, Inverse Problems
21, 2005); without one it simulates a target. It shows complex forms and measurements, so it needs a
complex build of PETSc. Lengths are in mm.
"""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure
from petsc4py import PETSc
from scattering import antennas
from scattering.files import RECEIVERS, FileError, Scan, read_scan
from support import flags, gmsh_mesh, say
from ufl import ds, dx, grad, inner

import tv_dolfinx as tv

RADIUS, HALF = 125.0, 75.0  # The mesh is a disc, and the target lies in a square.
CELLS, ALPHA = 6000, 1.0
NOISE = 0.1  # The share of the scattered field that the model cannot explain.
# For each run, its highest frequency and its tolerance. Long waves have fewer local minima.
STAGES = [(3.0, 3e-2), (6.0, 3e-3)]


def disc(comm: MPI.Comm, cells: int) -> Any:
    """A mesh that is finer within the square."""
    size = 345 / cells**0.5
    return gmsh_mesh(
        comm,
        lambda occ: occ.addDisk(0, 0, 0, RADIUS, RADIUS),
        2,
        lambda x, y, z: size * (1 if max(abs(x), abs(y)) < HALF + size else 1.6),
        name=f"disc_{cells}",
    )


def helmholtz(k: Any, permittivity: Any, w: Any, v: Any) -> ufl.Form:
    """The wave equation, with Bayliss and Turkel's condition for waves that leave the disc."""
    n = ufl.FacetNormal(v.ufl_function_space().mesh)
    along, factor = ufl.perp(n), 0.5 / (1 / RADIUS - 1j * k)
    outgoing = (2 * k**2 + 3j * k / RADIUS - 0.75 / RADIUS**2) * inner(w, v)
    outgoing -= inner(ufl.dot(grad(w), along), ufl.dot(grad(v), along))
    return (
        inner(grad(w), grad(v)) - k**2 * permittivity * inner(w, v)
    ) * dx - factor * outgoing * ds


class Band:
    """The experiments at one frequency, which share a factorisation.

    Attributes:
        pdes: One for each source. Its state is the total field.
        ring: The measurement of that field on a ring around the target, by source and point.
        incident: What that is without a target.
        to_receivers: The matrix that carries the difference to the receivers.
    """

    def __init__(self, permittivity: Any, V: Any, gigahertz: float, sources: int) -> None:
        k, w, v = antennas.wavenumber(gigahertz), ufl.TrialFunction(V), ufl.TestFunction(V)
        constant = fem.Constant(V.mesh, complex(k))  # All frequencies share the compiled forms.
        points, self.to_receivers = antennas.ring_to_receivers(k)
        sensors, self.pdes, incident = tv.Measurement.at(fem.Function(V), points), [], []
        for source in antennas.circle(antennas.DISTANCE, sources):
            wave, y = fem.Function(V), fem.Function(V)
            wave.interpolate(lambda x, at=source: antennas.line_source(k, at, x[0] + 1j * x[1]))
            load = helmholtz(constant, 1, wave, v)  # In air, the solution is the incident wave.
            if self.pdes:
                self.pdes.append(self.pdes[0].experiment(load, state=y))
            else:
                equation = helmholtz(constant, permittivity, w, v) == load
                self.pdes.append(tv.NonlinearPDE(equation, state=y, control=permittivity))
            incident.append(sensors.of(wave).sample())
        self.ring = np.stack([sensors.of(pde.state) for pde in self.pdes])
        self.incident = np.array(incident)

    def misfit(self, scattered: np.ndarray) -> tv.MeasurementMisfit:
        """That of measured fields, in an orthonormal basis of those that the ring can give."""
        measurements, values = [], []
        for number, fields in enumerate(scattered):
            known = np.isfinite(fields)
            if known.any():
                basis, factor = np.linalg.qr(self.to_receivers[known])
                measurements.append(factor @ self.ring[number])
                values.append(basis.conj().T @ fields[known] + factor @ self.incident[number])
        # Each frequency counts alike, whatever the number of its antennas.
        std = NOISE * np.sqrt(np.nansum(np.abs(scattered) ** 2) / 1000)
        return tv.MeasurementMisfit(
            tv.Measurement.concatenate(measurements), np.concatenate(values), std=std
        )


def reconstruct(msh: Any, scan: Scan, alpha: float) -> tv.Result:
    permittivity, V = fem.Function(tv.control_space(msh)), fem.functionspace(msh, ("Lagrange", 2))
    permittivity.x.array[:] = 1.0
    most = fem.Function(permittivity.function_space)
    most.interpolate(lambda x: np.where(np.abs(x).max(axis=0) < HALF + 2, 30.0, 1.0))
    pdes, misfits, used = [], [], 0
    for highest, tolerance in STAGES:
        while used < len(scan.gigahertz) and (scan.gigahertz[used] <= highest or not used):
            band = Band(permittivity, V, scan.gigahertz[used], scan.total.shape[1])
            pdes += band.pdes
            misfits.append(band.misfit(antennas.scattered_fields(scan, used)))
            used += 1
        problem = tv.TVProblem(pdes, misfits, alpha=alpha * used, bounds=(1, most))
        result = tv.FCGCG(problem, rtol=tolerance, progress=False).solve()
        say(
            f"up to {scan.gigahertz[used - 1]:g} GHz: J = {result.objective:.1f} with "
            f"{result.regions} regions; {result.reason} after {result.iterations} iterations"
        )
    return result


def planted(x: np.ndarray) -> np.ndarray:
    """The simulated target: a rod of plastic in a block of foam."""
    foam = (np.abs(x[0] - 5) < 45) & (np.abs(x[1]) < 30)
    return np.where(np.hypot(x[0] - 20, x[1] - 5) < 15, 3.0, np.where(foam, 1.45, 1.0))


def simulate(comm: MPI.Comm, cells: int) -> Scan:
    """A scan with eight sources and 5% noise, on a finer mesh of its own."""
    msh, random = disc(comm, 2 * cells), np.random.default_rng(0)
    permittivity, V = fem.Function(tv.control_space(msh)), fem.functionspace(msh, ("Lagrange", 2))
    permittivity.interpolate(planted)
    sources = antennas.circle(antennas.DISTANCE, 8)[:, None]
    receivers = antennas.circle(antennas.DISTANCE, RECEIVERS)
    receivers = np.where(np.abs(receivers - sources) > 0.99 * antennas.DISTANCE, receivers, 0.0)
    gigahertz, fields = np.arange(2.0, 7.0), []
    for frequency in gigahertz:
        band = Band(permittivity, V, frequency, len(sources))
        for pde in band.pdes:
            pde.solve()
        scattered = (band.ring.sample() - band.incident) @ band.to_receivers.T
        scattered += 0.05 * scattered.std() * random.normal(size=(*scattered.shape, 2)) @ [1, 1j]
        empty = antennas.line_source(antennas.wavenumber(frequency), sources, receivers)
        fields.append(np.where(receivers != 0, [empty + scattered, empty], np.nan))
    return Scan(gigahertz, *np.swapaxes(fields, 0, 1))


def main() -> None:
    parser, comm = flags(__doc__, CELLS), MPI.COMM_WORLD
    parser.add_argument("--data", type=Path, help="a file of the Institut Fresnel")
    parser.add_argument("--alpha", type=float, default=ALPHA, help="weight of the total variation")
    args = parser.parse_args()
    try:
        scan = read_scan(args.data) if args.data else None
        args.output.mkdir(parents=True, exist_ok=True)
    except (FileError, OSError) as error:
        sys.exit(f"error: {error}" if comm.rank == 0 else 1)
    if not np.issubdtype(PETSc.ScalarType, np.complexfloating):
        sys.exit("This demo needs a complex build of PETSc, as `make setup STACK=complex` gives.")

    result = reconstruct(disc(comm, args.size), scan or simulate(comm, args.size), args.alpha)

    # A pixel for each square millimetre. The corners of the image are beyond the mesh, in air.
    y, x = np.mgrid[-99.5:100, -99.5:100]
    image, inside = np.ones(x.shape), np.maximum(abs(x), abs(y)) < HALF + 8
    points = np.column_stack([x[inside], y[inside]])
    image[inside] = tv.Measurement.at(result.control, points).sample().real
    if scan is None:
        say(
            f"error {np.linalg.norm(image - planted([x, y])) / np.linalg.norm(planted([x, y])):.3f}"
        )
    if comm.rank == 0:
        np.save(args.output / "permittivity.npy", image)
        figure = Figure(figsize=(5.4, 4.4), layout="constrained")
        axes = figure.add_subplot(xlabel="x / mm", ylabel="y / mm", title="relative permittivity")
        figure.colorbar(axes.imshow(image, origin="lower", extent=(-100, 100, -100, 100)))
        figure.savefig(args.output / "microwave.png", dpi=110)
    say("Wrote", args.output / "microwave.png", "and", args.output / "permittivity.npy")


if __name__ == "__main__":
    main()
