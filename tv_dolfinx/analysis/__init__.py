"""Questions about a problem that take several runs, or none: alpha and sensitivity."""
