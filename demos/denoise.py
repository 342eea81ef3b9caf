"""Denoise a picture, and fill in a scratch, with one square cell for each pixel.

With `Identity` there is no PDE: the misfit is a form in the control itself. Where its weight is
zero, nothing is known, and total variation alone fills the hole.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from pictures import read_picture
from support import flags, say

import tv_dolfinx as tv

parser = flags(__doc__, 65_000)
parser.add_argument("--image", type=Path, help="a picture to use, shrunk to --size pixels")
parser.add_argument("--noise", type=float, help="noise to add: 0.15, or 0 with --image")
parser.add_argument("--alpha", type=float, default=0.15, help="in grey levels times pixels")
args = parser.parse_args()

# A picture is an array of grey levels between 0 and 1, with its first row at the top.
if args.image:
    try:
        picture, known = read_picture(args.image, args.size)
    except OSError as error:
        parser.error(f"--image: {error}")
else:
    down, right = np.mgrid[0 : 1 : 1j * round(args.size**0.5), 0 : 1 : 1j * round(args.size**0.5)]
    picture = 0.2 + 0.6 * (np.hypot(right - 0.35, down - 0.4) < 0.25)
    picture[(abs(right - 0.7) < 0.18) & (abs(down - 0.68) < 0.2)] = 0.5
    known = 1.0 * (abs(down - 0.3 - 0.4 * right) > 0.012)
noise = args.noise if args.noise is not None else 0.0 if args.image else 0.15
noisy = known * (picture + np.random.default_rng(0).normal(0, noise, picture.shape))

rows, columns = picture.shape
corners = np.array([[0.0, 0.0], [columns, rows]])
msh = mesh.create_rectangle(MPI.COMM_WORLD, corners, [columns, rows], mesh.CellType.quadrilateral)
U = tv.control_space(msh)
u, data, weight = fem.Function(U), fem.Function(U), fem.Function(U)
column, row = U.tabulate_dof_coordinates()[:, :2].astype(int).T
data.x.array[:], weight.x.array[:] = noisy[row, column], known[row, column]

misfit = 0.5 * weight * (u - data) ** 2 * ufl.dx
result = tv.FCGCG(tv.TVProblem(tv.Identity(u), misfit, alpha=args.alpha)).solve()
say(result)

pieces = MPI.COMM_WORLD.gather((row, column, u.x.array))
if pieces is not None:
    restored = np.empty_like(picture)
    for row, column, values in pieces:
        restored[row, column] = values
    figure = Figure(figsize=(9, 4.8), layout="constrained")
    for axes, title, image in zip(
        figure.subplots(1, 2), ("data", "restored"), (noisy, restored), strict=True
    ):
        axes.imshow(image, cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "denoise.png", dpi=110)
    say("Wrote", args.output / "denoise.png")
