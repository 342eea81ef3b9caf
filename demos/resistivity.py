"""Find the resistivity of the ground from a profile of direct current measurements.

With --data it reads a file in the unified format of BERT and pyGIMLi; without one it simulates a
profile. It makes the mesh, finds alpha, and writes section.png, fit.png and model.csv.
"""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from geoelectrics import ground
from geoelectrics.currents import Survey
from geoelectrics.files import FileError, Profile, read_profile
from matplotlib.figure import Figure
from petsc4py import PETSc
from support import flags, say

import tv_dolfinx as tv

RTOL = 1e-2  # Of each run. The noise leaves J far less certain than that.
OUTLIER = 3.0  # A reading that is off by more errors than this pulls no harder.
MOST_REGIONS = 0.75  # For each reading. A section with more is fitting their noise.


class FitsNoise(Exception):
    """Ends a search for alpha that is after a closer fit than the data deserve."""


def apparent_resistivities(profile: Profile, survey: Survey) -> np.ma.MaskedArray:
    """For each reading, the resistivity of the uniform ground that would give it.

    Those that are not positive have no logarithm, and are masked.
    """
    values = profile.values
    if profile.are_resistances:
        is_unsigned = (values >= 0).all()  # Many instruments drop the sign of the voltage.
        values = values / (np.abs(survey.uniform) if is_unsigned else survey.uniform)
    return np.ma.masked_less_equal(values, 0)


def price_of_jumps(space: Any, electrodes: np.ndarray) -> Any:
    """The weight of TV: one over the distance from the electrodes, plus their spacing.

    The data resolve less with distance. So a body costs as much as one twice as large and twice as
    deep, a layer may go on beyond the line, and alpha has no unit.
    """
    weight = fem.Function(space)
    distances = np.linalg.norm(space.tabulate_dof_coordinates()[:, None, :2] - electrodes, axis=2)
    weight.x.array[:] = 1 / (distances.min(axis=1) + ground.spacing(electrodes))
    return weight


def invert(
    survey: Survey, data: np.ma.MaskedArray, errors: np.ndarray, weight: Any
) -> tuple[tv.TVProblem, tv.Result]:
    """The simplest section that fits the data to their errors, or to larger ones if it must."""
    survey.control.x.array[:] = np.log(np.ma.median(data))
    misfit = misfit_of(survey, data, errors)
    problem, seen = tv.TVProblem(survey.pdes, misfit, alpha=1.0, weight=weight), {}

    def watch(row: tv.Iteration) -> None:
        # For normal noise of the stated size, the median of the residuals' sizes is 0.6745.
        seen.update(alpha=problem.alpha, spread=np.ma.median(abs(misfit.residuals())) / 0.6745)
        if row.regions > max(MOST_REGIONS * data.count(), 50) and seen["spread"] > 0.8:
            raise FitsNoise

    try:
        return problem, tv.discrepancy_principle(problem, tolerance=0.05, rtol=RTOL, callback=watch)
    except tv.CallbackError as error:
        if not isinstance(error.__cause__, FitsNoise):
            raise
    except tv.InputError:  # No alpha gives the fit that was asked for.
        if not seen:
            raise
        if seen["spread"] < 1:
            say("No alpha fits the data just to their errors. The last one fits them better.")
            problem.alpha = seen["alpha"]
            return problem, tv.FCGCG(problem, rtol=RTOL, progress=False).solve()
    # A fit with so many regions leaves about half of the noise.
    factor = 2 * seen["spread"]
    say(f"The errors are too small to be reached, so they are taken {factor:.1f} times as large.")
    return invert(survey, data, factor * errors, weight)


def misfit_of(survey: Survey, data: np.ma.MaskedArray, errors: np.ndarray) -> tv.MeasurementMisfit:
    """The misfit of the logarithms of the apparent resistivities."""
    simulated = survey.resistances / survey.uniform  # Most of the mesh's error cancels here.
    return tv.MeasurementMisfit(
        simulated, data, std=errors, transform="log", loss="huber", delta=OUTLIER
    )


def draw_section(path: Path, resistivity: Any, seen: Any, electrodes: np.ndarray) -> None:
    """Draw the ground under the line, faintly where the sensitivity ``seen`` is low."""
    lower, upper = electrodes.min(axis=0), electrodes.max(axis=0)
    length = upper[0] - lower[0]
    window = [lower - length * np.array([0.03, 0.22]), upper + 0.03 * length]
    figure = Figure(figsize=(6.2, 4))
    tv.plot.control(
        resistivity,
        figure=figure,
        sensors=electrodes,
        fade=seen,
        window=window,
        log=True,
        label="resistivity / ohm m",
    )
    if MPI.COMM_WORLD.rank == 0:
        figure.axes[0].set_title(
            "Elevation against x in metres; pale where the data say little", size=10
        )
        figure.savefig(path, dpi=160, bbox_inches="tight")


def write_model(path: Path, resistivity: Any) -> None:
    """Write the midpoint and the value of each cell, in order of x."""
    space = resistivity.function_space
    table = np.column_stack([space.tabulate_dof_coordinates()[:, :2], resistivity.x.array])
    parts = space.mesh.comm.gather(table[: space.dofmap.index_map.size_local])
    if parts:
        table = np.concatenate(parts)
        table = table[np.lexsort(table[:, 1::-1].round(6).T)]
        np.savetxt(
            path, table, ["%.4f", "%.4f", "%.6g"], ",", header="x,z,resistivity", comments=""
        )


def planted(x: np.ndarray, electrodes: np.ndarray) -> np.ndarray:
    """The simulated ground: soil on bedrock with a step, a lens of clay, and a block of rubble."""
    length = np.ptp(electrodes[:, 0])
    along, depth = x[0] / length, (ground.elevation(electrodes, x[0]) - x[1]) / length
    resistivity = np.where(depth > np.where(along < 0.55, 0.12, 0.07), 500.0, 100.0)
    resistivity[np.hypot((along - 0.3) / 0.1, (depth - 0.05) / 0.025) < 1] = 20.0
    resistivity[(np.abs(along - 0.72) < 0.05) & (depth < 0.03)] = 400.0
    return resistivity


def simulate(comm: MPI.Comm, count: int) -> Profile:
    """Dipole-dipole and Wenner readings over a hill, with 2% noise, from a mesh of its own."""
    x = 2.0 * np.arange(count)
    electrodes = np.column_stack([x, 120 + 0.05 * x[-1] * np.sin(0.8 * np.pi * x / x[-1]) ** 2])
    arrays = [(1, 0, n + 1, n + 2) for n in range(1, 7)]
    arrays += [(0, 3 * a, a, 2 * a) for a in range(1, count // 3)]
    abmn = np.array([np.add(array, k) for array in arrays for k in range(count - max(array))])
    survey = Survey(ground.ground_mesh(comm, electrodes, fineness=1.3), electrodes, abmn)
    survey.control.interpolate(lambda x: np.log(planted(x, electrodes)))
    errors = np.full(len(abmn), 0.02)
    noise = np.exp(np.random.default_rng(0).normal(0, errors))
    return Profile(electrodes, abmn, noise * survey.simulate() / survey.uniform, errors)


def main() -> None:
    parser, comm = flags(__doc__, 0), MPI.COMM_WORLD
    parser.epilog = "With a size of 0, the mesh is chosen to suit the electrodes."
    parser.add_argument("--data", type=Path, help="a file in the unified data format")
    parser.add_argument("--electrodes", type=int, default=32, help="of the simulated profile")
    args = parser.parse_args()
    if args.electrodes < 6 or args.size < 0:
        parser.error("--electrodes must be at least 6, and --size must not be negative")
    if not hasattr(fem, "compile_form") or np.issubdtype(PETSc.ScalarType, np.complexfloating):
        sys.exit("This demo needs DOLFINx 0.9 or later, with a real build of PETSc.")
    try:
        args.output.mkdir(parents=True, exist_ok=True)
        profile = read_profile(args.data) if args.data else simulate(comm, args.electrodes)
    except (FileError, OSError) as error:
        sys.exit(f"error: {error}" if comm.rank == 0 else 1)
    electrodes = profile.electrodes
    say(f"{len(electrodes)} electrodes and {len(profile.values)} readings.", *profile.notes)

    fineness = ground.fineness_for(electrodes, args.size)
    survey = Survey(ground.ground_mesh(comm, electrodes, fineness), electrodes, profile.abmn)
    data = apparent_resistivities(profile, survey)
    if data.count() <= len(data) / 2:
        complaint = "half of the readings or more have the wrong sign. Check the order a b m n."
        sys.exit(f"error: {args.data}: {complaint}" if comm.rank == 0 else 1)
    if data.count() < len(data):
        say(f"Readings left out as zero or of the wrong sign: {len(data) - data.count()}.")

    resistivity = fem.Function(survey.control.function_space)
    weight = price_of_jumps(resistivity.function_space, electrodes)
    problem, result = invert(survey, data, profile.errors, weight)
    state = "converged" if result.converged else "not converged"
    say(f"alpha = {result.alpha:.3g} gives {result.regions} regions; {state} ({result.reason})")

    resistivity.x.array[:] = np.exp(result.control.x.array)
    write_model(args.output / "model.csv", resistivity)
    seen = tv.sensitivity(problem)
    seen.x.array[:] /= weight.x.array  # A jump shows where the data gain more than it costs.
    draw_section(args.output / "section.png", resistivity, seen, electrodes)
    stated = misfit_of(survey, data, profile.errors)  # The search may have used larger errors.
    tv.plot.fit(stated, args.output / "fit.png")
    say("Wrote section.png, fit.png and model.csv to", args.output)
    residuals = stated.residuals().compressed()
    say(f"Readings off by more than {OUTLIER:g} errors: {(np.abs(residuals) > OUTLIER).sum()}.")
    say(f"chi2 = {np.mean(residuals**2):.3f}")


if __name__ == "__main__":
    main()
