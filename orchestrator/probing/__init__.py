"""Identifiability, probe design, estimation and dispatch. Nothing here uses a broker or a store."""
