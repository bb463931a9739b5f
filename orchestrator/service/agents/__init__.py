"""The service's link to one feeder's agents: who is online, their clocks, plans and results."""
