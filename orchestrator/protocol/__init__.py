"""How the service and its agents talk: topics, messages, and the MQTT link."""
