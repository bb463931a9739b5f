"""The real service and agents on virtual time, over a broker and devices held in memory."""
