"""Everything that starts work: the Prefect flows, the HTTP service and the command line."""

from sensorgraph.workspace import telemetry

telemetry.switch_off()
