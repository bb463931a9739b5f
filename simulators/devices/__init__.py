"""Simulated inverters and sensors, and their SunSpec, DNP3 and C37.118 servers."""
