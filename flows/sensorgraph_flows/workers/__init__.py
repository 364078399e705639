"""Dask workers on this machine."""
