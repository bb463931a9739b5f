"""The simulated feeder's physics. OpenDSS solves it, never the estimator's power flow."""
