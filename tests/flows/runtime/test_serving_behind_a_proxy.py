import os
import signal

import pytest

from tests.libraries import clean_environment, wait_until
from tests.own_samples import as_mp_rows
from tests.processes import MATFORMER, descendants, free_port, run, started, wait_for_end_of
from tests.storage.remote.stand_ins import MaterialsProjectStandIn


@pytest.mark.slow
def test_the_printed_command_starts_a_run_and_ctrl_c_ends_it(tmp_path, rows):
    port, log = free_port(), tmp_path / "serve.log"
    with MaterialsProjectStandIn(as_mp_rows(rows[:20])) as mp, log.open("w") as output:
        mp.stall()
        environment = clean_environment(
            PREFECT_HOME=str(tmp_path / "prefect"),
            PREFECT_API_URL=f"http://127.0.0.1:{port}/api",
            PREFECT_SERVER_UI_ENABLED="false",
            PREFECT_SERVER_SERVICES_SCHEDULER_ENABLED="false",
            http_proxy=f"http://127.0.0.1:{free_port()}",
            ALL_PROXY=f"socks://127.0.0.1:{free_port()}",
            **mp.environment | {"no_proxy": "fd00::/8"},
        )
        here = {"env": environment, "cwd": tmp_path}
        with started(
            *MATFORMER, "serve", "--port", port, stdout=output, stderr=output, **here
        ) as serve:
            wait_until(lambda: "--watch" in log.read_text() or serve.poll(), "the server", 600)
            assert serve.poll() is None, log.read_text()
            [printed] = [line for line in log.read_text().splitlines() if "--watch" in line]
            submitted = run("sh", "-c", printed.removesuffix("--watch"), **here)
            assert submitted.returncode == 0, submitted.stderr
            assert mp.stalled.wait(300)
            others = descendants(serve)
            os.killpg(serve.pid, signal.SIGINT)
            assert serve.wait(60) == 130
            wait_for_end_of(others)
