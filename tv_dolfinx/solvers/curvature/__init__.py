"""The Hessians of the misfit, from PDE solves or from earlier gradients."""
