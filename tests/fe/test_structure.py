"""Regions, jump sets, simple sets and the anisotropy of meshes."""

import cases
import numpy as np
import pytest
import ufl
from cases import GHOSTS, WORLD, everywhere, function, mesh

import tv_dolfinx as tv

pytestmark = pytest.mark.versions


def ring(x):
    return 2.0 * (np.abs(np.abs(x).max(axis=0) - 0.5) < 0.25)


def test_the_regions_of_a_ring():
    u = function(tv.control_space(cases.crossed(8)), ring)
    regions = tv.regions(u)
    assert list(regions.values) == [0, 0, 2]
    assert sorted(regions.volumes) == pytest.approx([0.25, 1.75, 2.0])
    np.testing.assert_array_equal(regions.values[regions.labels.x.array.astype(int)], u.x.array)


@pytest.mark.parametrize("ghosts", GHOSTS)
def test_the_jump_set_of_a_ring(ghosts):
    msh = cases.crossed(8, ghost_mode=ghosts)
    tags = tv.jump_set(function(tv.control_space(msh), ring))
    assert WORLD.allreduce(int((tags.indices < msh.topology.index_map(1).size_local).sum())) == 32
    if ghosts == GHOSTS[1]:
        length = cases.constant(msh, 1.0) * ufl.dS(1, domain=msh, subdomain_data=tags)
        assert cases.integral(length) == pytest.approx(8)


@pytest.mark.parametrize("seed", range(6))
def test_random_functions_decompose_into_simple_sets(seed):
    msh = cases.box(2) if seed % 3 == 0 else cases.irregular(4)
    u = function(tv.control_space(msh))
    u.x.array[:] = np.random.default_rng([seed, WORLD.rank]).integers(-2, 3, len(u.x.array))
    parts = tv.decompose(u)
    indicators = [part.indicator() for part in parts.sets]
    total = sum(part.weight * everywhere(f) for part, f in zip(parts.sets, indicators, strict=True))
    np.testing.assert_allclose(parts.constant + total, everywhere(u), atol=1e-12)
    assert sum(s.weight * s.perimeter for s in parts.sets) == pytest.approx(tv.total_variation(u))
    for part, indicator in zip(parts.sets, indicators, strict=True):
        assert part.weight > 0
        assert len(tv.regions(indicator)) == 2
        assert part.perimeter == pytest.approx(tv.total_variation(indicator))


def octagon(normals):
    return np.abs(normals).max(axis=1) + (np.sqrt(2) - 1) * np.abs(normals).min(axis=1)


def taxicab(normals):
    return np.abs(normals).sum(axis=1)


def one_diagonal(normals):
    return np.where(normals.prod(axis=1) <= 0, octagon(normals), taxicab(normals))


@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize(
    ("dim", "options", "phi"),
    [
        (2, {"diagonal": mesh.DiagonalType.crossed}, octagon),
        (2, {"diagonal": mesh.DiagonalType.right}, one_diagonal),
        (2, {"cell_type": mesh.CellType.quadrilateral}, taxicab),
        (3, {"cell_type": mesh.CellType.hexahedron}, taxicab),
    ],
)
def test_anisotropy_matches_the_closed_forms(n, dim, options, phi):
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    msh = create(cases.MPI.COMM_SELF if n == 1 else WORLD, *[n] * dim, **options)
    normals = np.vstack(
        [np.random.default_rng(0).normal(size=(20, dim)), np.eye(dim), np.ones(dim)]
    )
    normals /= np.linalg.norm(normals, axis=1)[:, None]
    np.testing.assert_allclose(tv.anisotropy(msh, normals), phi(normals), atol=1e-8, rtol=0)


def test_a_mesh_that_is_not_periodic():
    msh = mesh.create_unit_square(WORLD, 3, 3)
    x = msh.geometry.x
    x[:, 1] += 0.2 * x[:, 0] * x[:, 1] * (1 - x[:, 1])
    for bad in (msh, cases.crossed(2)):
        with pytest.raises(tv.InputError, match="periodic"):
            tv.anisotropy(bad, [[1.0, 0.0]])
    with pytest.raises(tv.InputError, match="normals"):
        tv.anisotropy(msh, [[1.0, 0.0, 0.0]])
