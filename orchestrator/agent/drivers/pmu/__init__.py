"""Voltage angles from a phasor measurement unit, by IEEE C37.118.2 over TCP."""
