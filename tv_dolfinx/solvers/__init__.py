"""The optimisation methods. They see a problem through `model`, and no FEniCS."""
