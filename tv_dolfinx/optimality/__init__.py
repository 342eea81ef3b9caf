"""The admissible set, the certificate and the small dense problems. No states, no MPI."""
