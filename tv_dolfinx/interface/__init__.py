"""What every public object needs: checks of arguments, guarded attributes, safe files."""
