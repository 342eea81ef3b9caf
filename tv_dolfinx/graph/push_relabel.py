"""Push-relabel, compiled, that starts each cut from the flow of the last."""

from __future__ import annotations

import numpy as np

from .arrays import Floats, Ints, Mask
from .jit import kernel
from .maxflow import Engine
from .weighted import Graph


class PushRelabel(Engine):
    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        n, m = graph.num_nodes, graph.num_edges
        self.first = np.zeros(n + 1, dtype=np.int32)
        self.target = np.empty(2 * m, dtype=np.int32)
        self.sister = np.empty(2 * m, dtype=np.int32)
        self.weight = np.empty(2 * m)
        _build(graph.tails, graph.heads, graph.weights, self.first, self.target, self.sister, self.weight)
        self.flow = np.zeros(2 * m)

    def _solve(self, supply, labels, active, scale, exact):
        inside = np.zeros(len(supply), dtype=np.bool_)
        _base(self.first, self.target, self.sister, self.weight, self.flow, supply, labels, active, scale, inside)
        return inside, np.zeros(len(active))


@kernel
def _build(tails, heads, weights, first, target, sister, weight):
    for e in range(len(tails)):
        first[tails[e] + 1] += 1
        first[heads[e] + 1] += 1
    for i in range(len(first) - 1):
        first[i + 1] += first[i]
    at = first[:-1].copy()
    for e in range(len(tails)):
        a, b = at[tails[e]], at[heads[e]]
        at[tails[e]] += 1
        at[heads[e]] += 1
        target[a], target[b] = heads[e], tails[e]
        sister[a], sister[b] = b, a
        weight[a] = weight[b] = weights[e]


@kernel
def _base(first, target, sister, weight, flow, supply, labels, active, scale, inside):
    n = len(supply)
    res = np.zeros(len(flow))
    ex = np.zeros(n)
    for i in range(n):
        if active[labels[i]]:
            e = supply[i]
            for a in range(first[i], first[i + 1]):
                if labels[target[a]] == labels[i]:
                    c = scale * weight[a]
                    f = min(c, max(-c, flow[a]))
                    res[a] = c - f
                    e -= f
            ex[i] = e
    d = np.empty(n, np.int32)
    q = np.empty(n, np.int32)
    q2 = np.empty(n, np.int32)
    while True:
        t = 0
        for i in range(n):
            d[i] = n
            if ex[i] < 0:
                d[i] = 0
                q2[t] = i
                t += 1
        h = 0
        while h < t:
            i = q2[h]
            h += 1
            for a in range(first[i], first[i + 1]):
                j = target[a]
                if d[j] == n and res[sister[a]] > 0:
                    d[j] = d[i] + 1
                    q2[t] = j
                    t += 1
        m = 0
        for k in range(t - 1, -1, -1):
            if ex[q2[k]] > 0:
                q[m] = q2[k]
                m += 1
        if m == 0:
            break
        work = 0
        while m > 0 and work < t:
            m2 = 0
            for k in range(m):
                i = q[k]
                e = ex[i]
                while e > 0 and d[i] < n:
                    best = n
                    for a in range(first[i], first[i + 1]):
                        if res[a] > 0:
                            j = target[a]
                            if d[j] < d[i]:
                                x = min(e, res[a])
                                res[a] -= x
                                res[sister[a]] += x
                                if ex[j] <= 0 and ex[j] + x > 0:
                                    q2[m2] = j
                                    m2 += 1
                                ex[j] += x
                                e -= x
                                if e == 0:
                                    break
                            else:
                                best = min(best, d[j] + 1)
                    if e > 0:
                        d[i] = best
                        work += 2
                ex[i] = e
            q, q2 = q2, q
            m = m2
    for i in range(n):
        if active[labels[i]]:
            inside[i] = d[i] == n
            for a in range(first[i], first[i + 1]):
                if labels[target[a]] == labels[i]:
                    flow[a] = 0.5 * (res[sister[a]] - res[a])
