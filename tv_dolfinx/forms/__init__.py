"""What a FEniCS stack must provide, what UFL tells of a form, and the dual graph."""
