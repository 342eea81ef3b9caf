"""The admissible controls, and the certificate of optimality. No states, no MPI."""
