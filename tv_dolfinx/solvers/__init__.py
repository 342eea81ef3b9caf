"""The optimisation methods. They see a problem through `protocols`, and no FEniCS."""
