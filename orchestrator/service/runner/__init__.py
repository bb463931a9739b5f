"""One feeder's cycles in turn: the schedule, the operator's controls, and the work in between."""
