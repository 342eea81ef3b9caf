"""The bound that each iterate proves, and the checks of what the proof assumes."""
