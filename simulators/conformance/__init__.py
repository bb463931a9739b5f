"""Tests of somebody else's agent, through MQTT alone."""
