"""Stored cycles in the forms that other tools read."""
