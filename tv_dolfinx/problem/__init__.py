"""`TVProblem`, and the model that joins forward maps, misfits and the graph."""
