"""What the instrument does to the voltages: its calibration, and the covariance of what is left.

Arrays of voltages have a row for each current pattern. ``currents`` has one too, with a column for
each electrode, and ``pairs`` takes the electrodes' potentials to the differences that are recorded.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

# Standard deviations of the errors in the change from the empty tank.
NOISE, DRIVING = 0.4e-3, 2e-3  # Volts, of a potential: anywhere, and where current flows.
CONTACT, NEAR, FAR = 5e-3, 4e-3, 0.5e-3  # Of a transfer resistance: own, to a neighbour, far away.
WATER = 0.1  # Of the water's conductivity, relative.


class Instrument(NamedTuple):
    """Each electrode's channel amplifies its potential above that of the pattern's sink."""

    currents: np.ndarray
    pairs: np.ndarray
    gains: np.ndarray  # One for each electrode.
    strengths: np.ndarray  # The true current of each pattern, over the nominal one.

    def record(self, potentials: Any) -> Any:
        """The voltages for an array of potentials under the nominal currents, or a Measurement."""
        sinks = potentials[np.arange(len(self.currents)), self.currents.argmin(axis=1)]
        return ((potentials - sinks[:, None]) * np.outer(self.strengths, self.gains)) @ self.pairs


def calibrate(
    currents: np.ndarray, pairs: np.ndarray, potentials: np.ndarray, voltages: np.ndarray
) -> Instrument:
    """The instrument that best turns the model's potentials in the empty tank into its voltages.

    The strength of a pattern is that of its source. The drops at the driving electrodes are fitted
    too, and forgotten, since they cancel in the change from the empty tank.
    """
    count, sources, known = len(pairs), currents.argmax(axis=1), np.isfinite(voltages)
    ideal = Instrument(currents, pairs, np.ones(count), np.ones(len(currents)))
    model, size = ideal.record(potentials)[known], voltages[known].std()
    scale = (model @ voltages[known]) / (model @ model)

    def instrument(x: np.ndarray) -> Instrument:
        return Instrument(currents, pairs, scale * (1 + x[:count]), 1 + x[count:][sources])

    def residual(x: np.ndarray) -> np.ndarray:
        inflow, outflow = x[2 * count :].reshape(2, count)
        drops = size * np.where(currents > 0, inflow, outflow) * np.sign(currents)
        misses = instrument(x).record(potentials) + drops @ pairs - voltages
        return np.concatenate([misses[known] / size, 0.03 * x])

    return instrument(scipy.optimize.least_squares(residual, np.zeros(4 * count), method="lm").x)


def covariance(instrument: Instrument, voltages: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The covariance of the errors in the flattened change from the empty tank."""
    currents, pairs, count = instrument.currents, instrument.pairs, len(instrument.pairs)
    std = np.hypot(np.where(currents != 0, DRIVING, NOISE), violations(instrument, change))
    own = scipy.linalg.block_diag(*(pairs.T * row**2 @ pairs for row in std))

    # An error in the transfer resistance of two electrodes is the same in every pattern.
    modes, sizes = [], []
    for j, k in zip(*np.triu_indices(count), strict=True):
        potentials, apart = np.zeros(currents.shape), min(k - j, count - k + j)
        potentials[:, j], potentials[:, k] = currents[:, k], currents[:, j]
        if potentials.any():
            modes.append(instrument.record(potentials).ravel())
            sizes.append(np.hypot(FAR, NEAR / apart) if apart else CONTACT)
    modes = np.array(modes).T

    # A change in the water scales all voltages. Take them without their noise, or the fit would
    # gain by scaling that down.
    known = np.isfinite(change).ravel()
    weights = own.diagonal()[known] ** -0.5
    fit = np.linalg.lstsq(weights[:, None] * modes[known], weights * voltages.ravel()[known], 1e-9)
    shared = np.column_stack([modes * sizes, WATER * modes @ fit[0]])
    return own + shared @ shared.T


def violations(instrument: Instrument, change: np.ndarray) -> np.ndarray:
    """How far each electrode's potential in each pattern is from obeying superposition.

    Patterns depend on each other, so the others predict each. A channel that saturates stands out.
    """
    currents, pairs, gains, strengths = instrument
    columns = np.isfinite(change).any(axis=0)
    rows = np.flatnonzero(np.isfinite(change[:, columns]).all(axis=1))
    wired, whole = pairs[:, columns].any(axis=1), np.zeros(currents.shape)
    if not len(rows):
        return whole
    amplified = change[rows][:, columns] @ np.linalg.pinv(pairs[:, columns])
    sinks = amplified[np.arange(len(rows)), currents[rows].argmin(axis=1)]
    potentials = ((amplified - sinks[:, None]) / gains)[:, wired]
    potentials -= potentials.mean(axis=1, keepdims=True)
    drive, misses = (currents * strengths[:, None])[rows], np.zeros_like(potentials)
    for _ in range(12):  # Reweighted least squares, so that an outlier does not spread.
        weights = 1 / np.hypot(NOISE, misses)
        for k, (w, column) in enumerate(zip(weights.T, potentials.T, strict=True)):
            fit = np.linalg.lstsq(w[:, None] * drive, w * column, rcond=1e-8)[0]
            misses[:, k] = column - drive @ fit
        shifts = np.median(misses, axis=1, keepdims=True)
        potentials, misses = potentials - shifts, misses - shifts
    whole[np.ix_(rows, wired)] = np.abs(misses)
    return whole
