"""Measurements of states, and their misfits."""
