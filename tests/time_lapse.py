"""The castle, seen three times while its tower moves."""

from types import SimpleNamespace

import cases
import dense
import numpy as np
import scipy.linalg
import ufl

import tv_dolfinx as tv

SHIFTS = 0.0, 0.1, 0.4


def time_lapse(comm=cases.WORLD):
    msh = cases.crossed(3, comm)
    steps = [cases.poisson(msh) for _ in SHIFTS]
    controls = [s.u for s in steps]
    for s, shift in zip(steps, SHIFTS, strict=True):
        s.data.interpolate(lambda x, shift=shift: (1 + shift) * cases.tower(x - shift))
    maps = [tv.LinearPDE(s.a, s.L, state=s.y, control=controls, bcs=s.bcs) for s in steps]
    return SimpleNamespace(steps=steps, maps=maps, misfit=[s.misfit for s in steps])


def coupled(survey, **options):
    return tv.TVProblem(survey.maps, survey.misfit, **{"alpha": 1e-3, **options})


def coupled_optimum(comm, alphas, rates, bounds=(None, None), sparsity=0.0):
    steps = time_lapse(comm).steps
    U, terms = steps[0].U, []
    for row, s in zip(np.eye(len(steps)), steps, strict=True):
        K, y0 = dense.pde_map(s)
        terms.append(((np.kron(row, K), y0), dense.form_misfit(s.misfit, s.y)))
    own = scipy.linalg.block_diag(*(dense.penalty_matrix(U, a, sparsity=sparsity) for a in alphas))
    differences = np.diag(rates) @ np.diff(np.eye(len(steps)), axis=0)
    changes = np.kron(differences, np.diag(dense.vector(ufl.TestFunction(U) * ufl.dx)))
    return dense.optimum(terms, np.vstack([own, changes[changes.any(axis=1)]]), bounds)
