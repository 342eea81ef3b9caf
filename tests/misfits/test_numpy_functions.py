"""NumPy's functions give of a measurement what they give of its numbers, or raise."""

import cases
import numpy as np
import pytest
import scipy.sparse

import tv_dolfinx as tv

A = np.arange(12.0).reshape(4, 3) ** 2 / 7 - 3


@pytest.fixture(scope="module")
def table():
    y = cases.function(cases.space(cases.crossed(3), "Lagrange", 2), lambda x: np.exp(x[0]) - x[1])
    points = np.random.default_rng(4).uniform(-1, 1, (12, 2))
    return tv.Measurement.at(y, points)[np.arange(12).reshape(3, 4)]


LINEAR = {
    "mean": lambda m: m - np.mean(m),
    "mean of rows": lambda m: np.mean(m, axis=1, keepdims=True),
    "sum": lambda m: np.sum(a=m, axis=(0, 1)),
    "sum where": lambda m: np.sum(m, 0, where=A.T > 0),
    "sum from zero": lambda m: sum(m, 0.0),
    "average": lambda m: np.average(m, axis=0, weights=[1, 2, 5]),
    "cumsum": np.cumsum,
    "diff": lambda m: np.diff(m, 2, prepend=0, append=m[:, :1]),
    "gradient": lambda m: np.gradient(m, 0.5)[1],
    "flip": np.flip,
    "take": lambda m: np.take(m, [5, 0, 5]),
    "roll": lambda m: np.roll(m, 1, axis=1),
    "reshape": lambda m: np.reshape(np.transpose(m), (2, -1)),
    "stack": lambda m: np.stack([m[0], 2 * m[2]], axis=1),
    "concatenate": lambda m: np.concatenate((m, np.zeros((1, 4)), -m)),
    "split": lambda m: np.split(m, 2, axis=1)[1],
    "where": lambda m: np.where(A.T > 0, m, 0),
    "triu": np.triu,
    "pad": lambda m: np.pad(m, 1, mode="mean"),
    "trace": np.trace,
    "dot": lambda m: np.dot(A, m),
    "einsum": lambda m: np.einsum("ij,ji->j", m, A),
    "convolve": lambda m: np.convolve(m[1], [1, -2, 1]),
    "interp": lambda m: np.interp([0.2, 2.5], np.arange(4), m[0]),
    "solve": lambda m: np.linalg.solve(A[:3] + np.eye(3), m),
    "ufuncs": lambda m: np.subtract(np.divide(m, A.T), np.negative(np.multiply(2, m))),
    "reduce": lambda m: np.add.reduce(m, axis=1),
    "operators": lambda m: np.float64(2) * (A @ m) - np.ma.array(A[:, :1]) * m[0],
    "sparse": lambda m: scipy.sparse.csr_matrix(A) @ m @ scipy.sparse.csr_matrix(A),
    "sizes": lambda m: m[0] * np.size(m) * np.ndim(m) / np.shape(m)[1],
    "single entries": lambda m: np.sum([m[0, 1], m[2, 2]]),
}


@pytest.mark.parametrize("name", LINEAR)
def test_a_linear_function_acts_as_on_an_array(table, name):
    found, expected = LINEAR[name](table), LINEAR[name](table.sample())
    assert found.shape == np.shape(expected)
    assert found.sample() == pytest.approx(np.asarray(expected), abs=1e-12)


def test_all_other_functions_raise(table):
    for function in (
        *(np.max, np.median, np.std, np.sort, np.abs, np.sin, np.prod, np.round, np.argmax),
        *(np.linalg.norm, np.fft.fft, np.asarray, np.ma.mean, np.ones_like, np.maximum.reduce),
        lambda m: np.mean([m[0], m[1]]),
        lambda m: np.dot(m[0], m[1]),
        lambda m: np.multiply(m, m),
        lambda m: np.divide(1.0, m),
        lambda m: np.append(m, 1.0),
        lambda m: np.sum(m, initial=2.0),
        lambda m: np.sum(m, dtype=int),
        lambda m: np.sum(m, axis=5),
        lambda m: np.sum(m, axis=0, out=np.empty(4)),
        lambda m: np.pad(m, 1, mode="maximum"),
        lambda m: np.where(m, m[::-1], 0),
        lambda m: np.interp(m, [-99, 99], [-99, 99]),
        lambda m: np.average(A.T, weights=m),
        lambda m: np.dot(1j * A, m),
    ):
        with pytest.raises(tv.InputError):
            function(table)
