"""The simulated devices as DNP3 outstations. They share no code with the driver."""
