"""Weighted graphs and minimum cuts. Nothing here knows a mesh or MPI."""
