"""An unknown that is piecewise constant on other cells than those of the user's control."""
