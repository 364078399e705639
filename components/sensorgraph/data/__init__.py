"""Readers, public data sets, preparation, validation and the simulated plant."""
