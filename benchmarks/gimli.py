"""Simulate a resistivity profile with pyGIMLi, and time its inversion: ``gimli.py COUNT FILE``.

It runs apart from the package. The file gets the data and the mesh, and the last line is JSON.
"""

from __future__ import annotations

import json
import logging
import sys
import time

import numpy as np
import pygimli.meshtools as mt
from pygimli.physics import ert

logging.disable(logging.INFO)
count, path = int(sys.argv[1]), sys.argv[2]
length = 2.0 * (count - 1)
scheme = ert.createData(elecs=np.linspace(0, length, count), schemeName="dd")
scheme.remove(scheme["m"] - scheme["b"] > 8)  # Dipoles further apart would read mostly noise.

# A resistive block and a conductive disc, in a soil over bedrock.
world = mt.createWorld(start=[-3 * length, 0], end=[4 * length, -3 * length], layers=[-6.0])
world += mt.createRectangle(start=[0.2 * length, -1.5], end=[0.35 * length, -4.0], marker=3)
world += mt.createCircle(pos=[0.7 * length, -3.0], radius=1.8, marker=4)
for sensor in scheme.sensors():
    world.createNode(sensor)
    world.createNode(sensor - [0, 0.2])
data = ert.simulate(
    mt.createMesh(world, quality=34), scheme, [[1, 100], [2, 300], [3, 1000], [4, 20]],
    noiseLevel=0.02, noiseAbs=0, seed=0, verbose=False,
)  # fmt: skip
msh = ert.createInversionMesh(data, quality=33.6)

timings = []
for _ in range(3):
    started, manager = time.perf_counter(), ert.ERTManager(data, verbose=False)
    manager.invert(mesh=msh, lam=10, blockyModel=True, verbose=False)
    timings.append(time.perf_counter() - started)
if not manager.inv.chi2() < 3:
    sys.exit(f"pyGIMLi has not fitted the data: chi2 is {manager.inv.chi2():.3g}.")

np.savez(
    path,
    points=np.array(msh.positions())[:, :2],
    cells=[cell.ids() for cell in msh.cells()],
    electrodes=np.array(data.sensors())[:, :2],
    arrays=[data[name] for name in "abmn"],
    apparent=data["rhoa"],
    errors=data["err"],
)
print(json.dumps({"peer_seconds": np.median(timings), "peer_chi2": manager.inv.chi2()}))
