"""Find when to switch a heater, so that a plate follows a temperature programme.

It shows a control that varies in time, and boundary data that do. Total variation is the sum of the
jumps in power. With a few temperatures to meet, the best schedule has only a few switches.
With --on-off the heater has no setting in between.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from support import cube_mesh, flags, functionspace, say

import tv_dolfinx as tv

parser = flags(__doc__, 2_000)
parser.add_argument("--alpha", type=float, default=1e-2, help="the price of a unit jump in power")
parser.add_argument("--on-off", action="store_true", help="allow only no power and full power")
args = parser.parse_args()
msh = cube_mesh(MPI.COMM_WORLD, "crossed", 2, args.size)
V = functionspace(msh, ("Lagrange", 1))
y, w, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
m, a = w * v * ufl.dx, ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx

# The control is the heater's power, on a mesh of times. It scales a source in the middle.
dt, steps = 0.05, 80
power = fem.Function(tv.control_space(mesh.create_interval(msh.comm, steps, [0.0, steps * dt])))
heater = fem.Function(tv.control_space(msh))
heater.interpolate(lambda x: 10.0 * (np.abs(x[:2]).max(axis=0) < 0.5))

# The rim has the temperature of the room, which warms up in the course of the run.
room = fem.Function(V)
rim = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[:2]).max(axis=0) > 0.999)


def warm_the_room(t: float) -> None:
    room.x.array[:] = 0.05 * t


plate = tv.TransientPDE(
    m,
    a,
    state=y,
    control=power,
    schedules={power: heater * v * ufl.dx},
    bcs=[fem.dirichletbc(room, rim)],
    update=warm_the_room,
    dt=dt,
    steps=steps,
)

# The programme: the temperature that the centre should have at five times.
programme = {0.75: 1.0, 1.5: 1.0, 2.25: 1.6, 3.0: 0.4, 4.0: 0.8}
misfit = [tv.PointMisfit(plate.at(t), [[0.0, 0.0]], [value]) for t, value in programme.items()]

# Other times are stored for the picture only. The heater cannot cool, and its full power is 1.
times = dt * np.arange(steps + 1)
snapshots = [plate.at(t) for t in times]
values = [0, 1] if args.on_off else None
problem = tv.TVProblem(plate, misfit, alpha=args.alpha, bounds=(0, 1), values=values)
result = tv.FCGCG(problem).solve()
say(result)
say(f"The schedule has {result.regions - 1} switches in {steps} steps.")

picture = args.output / ("heater_on_off.png" if args.on_off else "heater_schedule.png")
reached = [misfit[0].sample(snapshot)[0] for snapshot in snapshots]
figure = Figure(figsize=(9, 4), layout="constrained")
tv.plot.control(result, figure=figure)
if msh.comm.rank == 0:
    (axes,) = figure.axes
    axes.plot(times, reached, "C3", label="temperature at the centre")
    axes.plot(list(programme), list(programme.values()), "ko", label="programme")
    axes.set(title="", xlabel="time", ylabel="power and temperature")
    axes.legend()
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=130)
say("Wrote", picture)
