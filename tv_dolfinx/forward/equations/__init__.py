"""One discrete equation: its operator, its solution and its tangent."""
