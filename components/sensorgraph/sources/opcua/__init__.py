"""Read rows from an OPC UA server."""
