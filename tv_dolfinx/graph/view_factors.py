"""The view factors between the corners of each patch; see `patches` for those words.

Two corners of a patch are joined by their view factor, as in radiative transfer: the measure of
the lines that meet a small cross-section of each. By Crofton's formula, the measure of the lines
that an interface cuts is its area, whatever its direction.
"""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.jit import kernel, summing_kernel

# Chebyshev's quadrature on (0, 1). Its weights are equal, so a sum of logarithms is one logarithm.
_POINTS = np.array([0.1026727639, 0.4062037630, 0.5937962370, 0.8973272361])
# With this added to r^2, that rule is exact for ln(r) over a unit segment and itself.
_SOFTENING = 0.00176
_TOLERANCE = 1e-9
_Vector = Floats | tuple[float, float, float]


@kernel
def in_2d(
    spokes: Floats, across: Ints, corners: Ints, starts: Ints, factors: Floats, midpoints: Floats
) -> None:
    """Hottel's crossed strings, between the middles of the corners' edges.

    Each patch is first unrolled into the plane, so a fold in a surface changes nothing.

    Args:
        spokes: The edges of each corner, as vectors from its vertex.
        across: The neighbours of each corner.
        corners: From `find_patches`. Each patch is put in the order in which it is unrolled.
        starts: From `find_patches`.
        factors: Gets the view factors of the pairs i > j, patch by patch.
        midpoints: Gets the sum of the unrolled edges of each corner.
    """
    widest, pair = np.diff(starts).max(), 0
    angles, lengths = np.zeros(widest + 1), np.empty(widest + 1)
    rims, bearings = np.empty(widest + 1, dtype=np.complex128), np.empty(widest)
    for patch in range(len(starts) - 1):
        own = corners[starts[patch] : starts[patch + 1]]
        size, slot, closed = len(own), 2 * own[0], True
        for corner in own:
            for k in range(2):
                if across[corner, k] < 0:
                    slot, closed = 2 * corner + k, False
        for i in range(size):
            own[i], entry = slot // 2, slot % 2
            p, q = spokes[own[i], 1 - entry], spokes[own[i], entry]
            lengths[i], lengths[i + 1] = np.sqrt(_dot(p, p)), np.sqrt(_dot(q, q))
            normal = _cross(p, q)
            angles[i + 1] = angles[i] + np.arctan2(np.sqrt(_dot(normal, normal)), _dot(p, q))
            slot = across[own[i], 1 - entry]
        stretch = 2 * np.pi / angles[size] if closed else 1.0
        for i in range(size + 1):
            angle = stretch * angles[i]
            rims[i] = lengths[i] * complex(np.cos(angle), np.sin(angle))
        for i in range(size):
            middle = rims[i] + rims[i + 1]
            midpoints[own[i], 0], midpoints[own[i], 1] = middle.real, middle.imag
            bearings[i] = 0.0 if closed else angles[i] + np.angle(middle / rims[i])
        if not closed:
            rims[0] = rims[size] = 0.0
        for i in range(size):
            for j in range(i):
                crossed = _length(rims[i] - rims[j]) + _length(rims[i + 1] - rims[j + 1])
                straight = _length(rims[i] - rims[j + 1]) + _length(rims[i + 1] - rims[j])
                hidden = bearings[i] - bearings[j] > np.pi - _TOLERANCE
                factors[pair] = 0.0 if hidden else (crossed - straight) / 4
                pair += 1


@kernel
def in_3d(
    spokes: Floats, across: Ints, corners: Ints, starts: Ints, factors: Floats, midpoints: Floats
) -> None:
    """As `in_2d`, between the triangles that the ends of the corners' edges span.

    By Stokes's theorem, a view factor is the integral of ln(r) dl . dl' / (2 pi) over two outlines.
    Where an outline meets the boundary, it goes round by the vertex.
    """
    widest, pair = np.diff(starts).max(), 0
    segments, walls = np.empty((6 * widest, 2, 3)), np.empty((3 * widest, 2, 3))
    outlines, signs = np.empty((widest, 6), dtype=np.int32), np.empty((widest, 6))
    segment_at = np.full(across.size, -1, dtype=np.int32)
    for patch in range(len(starts) - 1):
        own, count, num_walls, scale = corners[starts[patch] : starts[patch + 1]], 0, 0, 0.0
        for corner in own:
            midpoints[corner] = spokes[corner].sum(axis=0)
            scale = max(scale, np.sqrt(_dot(midpoints[corner], midpoints[corner])))
        outlines[:], signs[:] = 0, 0.0
        for i, corner in enumerate(own):
            for k in range(3):
                slot = across[corner, k]
                segment = segment_at[slot] if slot >= 0 else -1
                if segment < 0:
                    segment = segment_at[3 * corner + k] = count
                    for axis in range(3):
                        segments[count, 0, axis] = spokes[corner, k - 1, axis] / scale
                        segments[count, 1, axis] = spokes[corner, k - 2, axis] / scale
                    count += 1
                normal = _cross(segments[segment, 0], segments[segment, 1])
                outlines[i, k], signs[i, k] = segment, np.sign(_dot(normal, spokes[corner, k]))
                if slot < 0:
                    walls[num_walls] = segments[count] = segments[segment]
                    segments[segment, 1] = segments[count, 0] = 0.0
                    outlines[i, k + 3], signs[i, k + 3] = count, signs[i, k]
                    count, num_walls = count + 1, num_walls + 1
        integrals, sides = _log_integrals(segments[:count]), 6 if num_walls else 3
        for i in range(len(own)):
            for j in range(i):
                total = 0.0
                for k in range(sides):
                    for m in range(sides):
                        sign = signs[i, k] * signs[j, m]
                        total += sign * integrals[outlines[i, k], outlines[j, m]]
                hidden = _is_hidden(midpoints[own[i]], midpoints[own[j]], walls[:num_walls], scale)
                factors[pair] = 0.0 if hidden else total * scale**2 / (2 * np.pi)
                pair += 1


@summing_kernel
def _log_integrals(segments: Floats) -> Floats:
    """The integral of ln(r) dl . dl' over each pair of segments."""
    count = len(segments)
    integrals, steps = np.empty((count, count)), segments[:, 1] - segments[:, 0]
    points, lengths = np.empty((count, 3, 4)), np.empty(count)
    for a in range(count):
        lengths[a] = np.sqrt(_dot(steps[a], steps[a]))
        for axis in range(3):
            for s in range(4):
                points[a, axis, s] = segments[a, 0, axis] + _POINTS[s] * steps[a, axis]
        for b in range(a + 1):
            product, softening = 1.0, _SOFTENING * lengths[a] * lengths[b]
            for s in range(4):
                for t in range(4):
                    square = softening
                    for axis in range(3):
                        square += (points[a, axis, s] - points[b, axis, t]) ** 2
                    product *= square
            integrals[a, b] = integrals[b, a] = np.log(product) / 32 * _dot(steps[a], steps[b])
    return integrals


@kernel
def _is_hidden(x: Floats, y: Floats, walls: Floats, scale: float) -> bool:
    """Whether the line from x to y passes between the two edges of a facet on the boundary."""
    for wall in range(len(walls)):
        p, q = walls[wall, 0], walls[wall, 1]
        normal = _cross(p, q)
        margin = _TOLERANCE * scale * np.sqrt(_dot(normal, normal))
        before, after = _dot(normal, x), _dot(normal, y)
        if min(before, after) < -margin and max(before, after) > margin:
            turn, sign = _cross(x, y), np.sign(before)
            if max(-sign * _dot(turn, q), sign * _dot(turn, p)) < _TOLERANCE * scale**2:
                return True
    return False


@kernel
def _dot(p: _Vector, q: _Vector) -> float:
    return p[0] * q[0] + p[1] * q[1] + p[2] * q[2]


@kernel
def _cross(p: Floats, q: Floats) -> _Vector:
    return p[1] * q[2] - p[2] * q[1], p[2] * q[0] - p[0] * q[2], p[0] * q[1] - p[1] * q[0]


@kernel
def _length(z: complex) -> float:
    return np.sqrt(z.real**2 + z.imag**2)


@kernel
def spans(spokes: Floats) -> Floats:
    """The area or the volume of the parallelepiped on each corner's edges."""
    sizes = np.empty(len(spokes))
    for corner in range(len(spokes)):
        normal = _cross(spokes[corner, 0], spokes[corner, 1])
        if spokes.shape[1] == 2:
            sizes[corner] = np.sqrt(_dot(normal, normal))
        else:
            sizes[corner] = abs(_dot(normal, spokes[corner, 2]))
    return sizes
