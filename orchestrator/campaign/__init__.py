"""What users write: the campaign file, the readings table and the feeder's present state."""
