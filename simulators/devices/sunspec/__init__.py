"""The simulated devices as SunSpec Modbus servers. They share no code with the driver."""
