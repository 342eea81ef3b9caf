"""The forward maps that users build from the forms of a PDE."""
