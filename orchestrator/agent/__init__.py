"""What runs beside an inverter or a meter. It imports none of the numerical stack."""
