"""The estimator: accuracy, fault finding, speed and scale."""
