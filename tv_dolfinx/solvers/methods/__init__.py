"""One file for each method's loop, and the steps that they share."""
