"""The flows as deployments, and a Prefect server to run them."""
