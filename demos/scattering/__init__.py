"""The files and the antennas of the Institut Fresnel, for `microwave.py`."""
