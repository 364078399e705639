"""Clients that fetch readings from live systems. A source only ever reads."""
