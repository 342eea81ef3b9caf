"""The parts of `eit.py` that are not optimisation: the tank, its instrument, files and score."""
