"""Switch off the dependencies' telemetry.

Plants are air-gapped, so no dependency may phone home unless the user's environment says so.
"""

import os

DEFAULTS = {
    "DO_NOT_TRACK": "1",
    "DVC_NO_ANALYTICS": "1",
    "GX_ANALYTICS_ENABLED": "false",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
}


def switch_off() -> None:
    for name, value in DEFAULTS.items():
        os.environ.setdefault(name, value)
