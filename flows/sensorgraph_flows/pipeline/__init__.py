"""One pass over a workspace's DAG. Prefect runs the tasks; nothing here imports it, so a pass with
none is quick.
"""
