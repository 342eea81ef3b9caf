"""The terms of a misfit, and their sums."""
