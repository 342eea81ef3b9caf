"""Shared errors, gathering, and the team that the root leads."""
