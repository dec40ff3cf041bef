"""From templates to the units that are reported."""
