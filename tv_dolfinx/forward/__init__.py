"""The maps from a control to its states."""
