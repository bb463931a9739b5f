"""Real agents in this process, which drive simulated devices from simulated hosts."""
