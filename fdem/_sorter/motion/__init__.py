"""How the tissue moves past the probe."""
