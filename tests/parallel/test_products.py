"""The threaded products, against NumPy's and SciPy's."""

import threading
import time

import numpy as np
import pytest
import scipy.sparse as sp
from cases import WORLD

from tv_dolfinx.core.threads import run_all
from tv_dolfinx.linalg import matrix
from tv_dolfinx.parallel import products
from tv_dolfinx.parallel.sharing import Layout


@pytest.mark.serial
@pytest.mark.parametrize("shape", [(1, 1, 1), (4, 8, 1024), (7, 5, 2500), (18, 3, 1), (3, 2, 0)])
def test_dot_products(monkeypatch, shape):
    monkeypatch.setattr(products, "_WORTHWHILE", 0)
    random = np.random.default_rng(0)
    left, right = (random.integers(-9, 9, (rows, shape[2])) / 4 for rows in shape[:2])
    np.testing.assert_array_equal(products.dot_products(left, right), left @ right.T)


@pytest.mark.parametrize("count", [1, 4, 7])
def test_a_sparse_matrix_on_a_block(monkeypatch, count):
    monkeypatch.setattr(matrix, "_WORTH_THREADS", 0)
    random, size = np.random.default_rng(0), 4500
    places = random.integers(size, size=(2, 3 * size))
    whole = sp.csr_matrix((random.normal(size=3 * size), tuple(places)), shape=(size, size))
    block = random.normal(size=(count, size))
    own = np.array_split(np.arange(size), WORLD.size)[WORLD.rank]
    found = matrix.Matrix(whole[own], Layout(WORLD, len(own))).dot(block[:, own])
    np.testing.assert_allclose(found, (whole @ block.T).T[:, own], atol=1e-13)


@pytest.mark.serial
def test_tasks_answer_in_order_and_none_outlives_an_error():
    assert run_all(pow, [(k, 2) for k in range(50)], 2) == [k**2 for k in range(50)]
    started, finished = threading.Event(), []

    def task(fails):
        if fails:
            assert started.wait(60)
            raise KeyError
        started.set()
        time.sleep(0.05)
        finished.append(True)

    with pytest.raises(KeyError):
        run_all(task, [(True,), (False,)], 2)
    assert finished
