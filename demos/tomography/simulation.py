"""Random tanks, and errors like those of the real instrument."""

from __future__ import annotations

import numpy as np
import scipy.ndimage

from .instrument import Instrument
from .tank import ELECTRODES, METAL, PIXELS, PLASTIC, X, Y


def protocol() -> tuple[np.ndarray, np.ndarray]:
    """The challenge's 76 patterns, each with a current of 1.5, and its 31 pairs of neighbours."""
    drivers, eye = range(0, ELECTRODES, 2), np.eye(ELECTRODES)
    ends = [(k, (k + 2) % ELECTRODES) for k in drivers]
    ends += [(k, sink) for sink in drivers[::4] for k in drivers if k != sink]
    return 1.5 * np.array([eye[k] - eye[sink] for k, sink in ends]), -np.diff(eye, axis=1)


def random_objects(random: np.random.Generator, count: int) -> np.ndarray:
    """A picture of so many objects, of either material, that touch neither the wall nor another."""
    while True:
        picture = np.zeros((PIXELS, PIXELS), dtype=np.uint8)
        free, placed = np.hypot(X, Y) < random.uniform(0.8, 0.9), 0
        for _ in range(100):
            centre = 0.7 * random.random() ** 0.5 * np.exp(2j * np.pi * random.random())
            scale = random.uniform(0.18, 0.42 - 0.03 * count) * np.exp(2j * np.pi * random.random())
            inside = _shape(random, (X + 1j * Y - centre) / scale)
            if free[inside].all():
                picture[inside], placed = random.choice([PLASTIC, METAL]), placed + 1
                free &= scipy.ndimage.distance_transform_edt(~inside) > 10
            if placed == count:
                return picture


def _shape(random: np.random.Generator, z: np.ndarray) -> np.ndarray:
    """Whether complex positions are in a random shape with a radius of about one."""
    x, y, narrow = z.real, z.imag, random.uniform(0.3, 1.0)
    sides = random.integers(3, 7)
    normals = np.exp(2j * np.pi * (np.arange(sides) + random.uniform(-0.1, 0.1, sides)) / sides)
    shapes = [
        np.abs(z) < 1,
        np.hypot(x, y / narrow) < 1.3,
        (np.abs(x) < 1.1) & (np.abs(y) < narrow),
        (z[..., None] * normals).real.max(axis=-1) < 0.85,
        np.minimum(np.hypot(x, 4 * y), np.hypot(4 * x, y)) < 1.4,
        (np.maximum(np.abs(x), np.abs(y)) < 1.1) & (np.minimum(x, y) < -0.3),
        (np.abs(z) < 1.2) & (np.abs(z - 0.7) > 0.8),
    ]
    return shapes[random.integers(len(shapes))]


def recorded(
    random: np.random.Generator,
    currents: np.ndarray,
    pairs: np.ndarray,
    potentials: list[np.ndarray],
) -> list[np.ndarray]:
    """The voltages that one imperfect instrument records for each of some arrays of potentials."""
    strengths = random.normal(1, 0.02, ELECTRODES)[currents.argmax(axis=1)]
    instrument = Instrument(currents, pairs, random.normal(1, 0.008, ELECTRODES), strengths)
    leads, weak = random.normal(0, 0.02, ELECTRODES), random.choice(ELECTRODES // 2) * 2
    recordings = []
    for ideal in potentials:
        contacts = leads + random.normal(0, 0.0015, ELECTRODES)
        noise = random.normal(0, np.where(currents != 0, 5e-4, 2e-4))
        noise[:, weak] += random.normal(0, np.where(currents[:, weak] > 0, 0.04, 0.002))
        recordings.append(instrument.record(ideal + currents * contacts + noise))
    return recordings
