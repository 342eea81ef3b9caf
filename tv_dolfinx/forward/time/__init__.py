"""Schemes in time, their data, and what they keep for the adjoint."""
