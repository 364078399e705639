"""Read rows from an MQTT broker."""
