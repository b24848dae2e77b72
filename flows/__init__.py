"""The pipeline, and the ways to run it: Prefect flows, the command and the Python API."""

import os

from matformer.moved import old_attributes
from matformer.siblings import folders_of

__path__ = folders_of(__name__)
__getattr__ = old_attributes(__name__)

# Prefect reads these when it is imported, and passes them on to the servers that it starts.
os.environ.setdefault("DO_NOT_TRACK", "1")
os.environ.setdefault("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
os.environ.setdefault("PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY", "false")
