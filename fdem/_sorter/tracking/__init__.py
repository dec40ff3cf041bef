"""Carrying a sorting's templates to another recording, or along a live one."""
