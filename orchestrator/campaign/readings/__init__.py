"""Readings: one measurement, the table that holds them, and their checks against a campaign."""
