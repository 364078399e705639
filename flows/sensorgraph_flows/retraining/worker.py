"""Dask imports this as each local worker starts."""

from sensorgraph_flows import collector

collector.relax()
