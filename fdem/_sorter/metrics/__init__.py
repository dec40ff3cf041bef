"""How far to trust each unit."""
