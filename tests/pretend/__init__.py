"""Machines that this one is not. A subprocess gets one through `environment`."""

import os
from pathlib import Path

from tests.libraries import clean_environment


def environment(**settings):
    """Python then runs this folder's `sitecustomize`, in the process and all that it starts."""
    here = Path(__file__).parent
    return (
        clean_environment(PYTHONPATH=os.pathsep.join(map(str, [here, here.parents[1]]))) | settings
    )
