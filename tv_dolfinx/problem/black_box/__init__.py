"""Functionals of which only values and gradients are known: plain functions and tapes."""
