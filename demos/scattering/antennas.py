"""The antennas around the target, and the cylindrical waves between them. Lengths are in mm."""

from __future__ import annotations

import numpy as np
from scipy.special import hankel1

from .files import RECEIVERS, Scan

DISTANCE = 1670.0  # Of all antennas from the origin.
RING = 110.0  # The radius of a circle around the square of 150 mm, on which the field is sampled.


def wavenumber(gigahertz: float) -> float:
    return 2 * np.pi * gigahertz / 299.792458


def circle(radius: float, count: int) -> np.ndarray:
    """Evenly spaced points, as complex numbers."""
    return radius * np.exp(2j * np.pi * np.arange(count) / count)


def line_source(k: float, source: complex, places: np.ndarray) -> np.ndarray:
    """Its field at some places, scaled to one at the origin."""
    return hankel1(0, k * np.abs(places - source)) / hankel1(0, k * DISTANCE)


def ring_to_receivers(k: float) -> tuple[np.ndarray, np.ndarray]:
    """Points on the ring, and the matrix that carries an outgoing field there to the receivers."""
    highest = int(np.ceil(k * RING)) + 3  # Waves of a higher order hardly leave the ring.
    orders, ring = np.arange(-highest, highest + 1), circle(1.0, 2 * highest + 1)
    gains = hankel1(orders, k * DISTANCE) / hankel1(orders, k * RING)
    analysis = ring ** -orders[:, None] / len(ring)
    matrix = circle(1.0, RECEIVERS)[:, None] ** orders * gains @ analysis
    return RING * np.column_stack([ring.real, ring.imag]), matrix


def scattered_fields(scan: Scan, band: int) -> np.ndarray:
    """Those of one frequency, by source and receiver, for sources like `line_source`.

    Each source is calibrated by the empty field at the receiver that is most nearly opposite.
    """
    k, receivers = wavenumber(scan.gigahertz[band]), circle(DISTANCE, RECEIVERS)
    fields = scan.total[band] - scan.empty[band]
    for number, source in enumerate(circle(DISTANCE, len(fields))):
        empty = scan.empty[band, number]
        opposite = np.where(np.abs(empty) > 0, np.abs(receivers - source), 0.0).argmax()
        fields[number] *= line_source(k, source, receivers[opposite]) / (empty[opposite] or np.nan)
    return fields
