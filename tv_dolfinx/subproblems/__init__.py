"""The quadratic models of the misfit, and their minimisation with TV. No states, no MPI."""
