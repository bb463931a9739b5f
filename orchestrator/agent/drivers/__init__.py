"""Drivers for real devices, and the configuration of an agent that runs beside one."""
