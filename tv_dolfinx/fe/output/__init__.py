"""Functions and results as grids and files."""
