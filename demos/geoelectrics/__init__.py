"""The files, the mesh and the forward model of a resistivity profile, for `resistivity.py`."""
