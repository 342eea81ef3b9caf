"""Everything that knows DOLFINx."""
