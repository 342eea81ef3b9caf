"""Denoising by pycut-pursuit (Raguet and Landrieu), in a process that has its NumPy.

``python cut_pursuit.py PICTURE.npy ALPHA J`` prints the seconds that it takes to come within 1e-8
of J, as JSON. Its graph is built off the clock, and it has every core.
"""

import json
import sys
import time

import numpy as np
from pycut_pursuit.cp_d1_ql1b import cp_d1_ql1b

noisy, alpha, least = np.load(sys.argv[1]), float(sys.argv[2]), float(sys.argv[3])
nodes = np.arange(noisy.size).reshape(noisy.shape)
tails = np.concatenate([nodes[:, :-1].ravel(), nodes[:-1].ravel()])
heads = np.concatenate([nodes[:, 1:].ravel(), nodes[1:].ravel()])
order = np.argsort(tails, kind="stable")
first = np.searchsorted(tails[order], np.arange(noisy.size + 1)).astype(np.uint32)

for tolerance in (1e-4, 1e-5, 1e-6):  # The loosest that gets there is the fastest.
    started = time.perf_counter()
    labels, values = cp_d1_ql1b(
        noisy.ravel(), 1.0, first, heads[order].astype(np.uint32), edge_weights=alpha,
        cp_dif_tol=tolerance, cp_it_max=100, verbose=0,
    )  # fmt: skip
    seconds, answer = time.perf_counter() - started, values[labels]
    jumps = np.abs(answer[tails] - answer[heads]).sum()
    excess = (((answer - noisy.ravel()) ** 2).sum() / 2 + alpha * jumps) / least - 1
    if excess <= 1e-8:
        break
print(json.dumps({"peer_seconds": seconds, "peer_excess": excess, "peer_tolerance": tolerance}))
