"""The feeder model, its power flow and sensitivities, and one importer per file format."""
