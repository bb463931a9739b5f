"""Text, tables and YAML as people save them. Nothing here imports the numerical stack."""
