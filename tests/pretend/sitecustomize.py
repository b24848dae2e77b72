import os

if os.environ.get("PRETEND_GPUS"):
    from tests.pretend import gpus

    gpus.install_from_environment()
if os.environ.get("PRETEND_NO_POSIX"):
    from tests.pretend import no_posix

    no_posix.install()
