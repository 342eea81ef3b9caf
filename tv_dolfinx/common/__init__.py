"""What DOLFINx and legacy FEniCS share: UFL forms and PETSc, reached through a `Backend`."""
