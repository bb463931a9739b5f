"""One probing cycle and its steps, from the check to the report. Start with `cycle.py`."""
