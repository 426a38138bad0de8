import subprocess
import sys

import pytest

from cspi.tasks.runtime import ServerError
from cspi.tasks.runtime.processes import Process
from tests.support.servers import descendants, still_running, wait_until

PARENT = """
import sys, time
from cspi.tasks.runtime.processes import Process
with Process("family", ["family"], {"PYTHONPATH": sys.argv[1]}):
    time.sleep(300)
"""


def test_a_server_and_its_children_end_when_their_command_is_killed_outright(tmp_path):
    (tmp_path / "family.py").write_text("import subprocess; subprocess.run(['sleep', '300'])")
    with subprocess.Popen([sys.executable, "-P", "-c", PARENT, tmp_path]) as parent:
        wait_until(lambda: len(descendants(parent)) == 3)  # The guard, the server and its child.
        family = descendants(parent)
        parent.kill()
    assert wait_until(lambda: not still_running(family))


def test_a_server_that_dies_is_reported_with_its_exit_code_and_its_log(tmp_path):
    (tmp_path / "doomed.py").write_text("print('no disk'); raise SystemExit(7)")
    with (
        Process("doomed server", ["doomed"], {"PYTHONPATH": str(tmp_path)}) as server,
        pytest.raises(ServerError, match=r"doomed server stopped with exit code 7.*server\.log"),
    ):
        wait_until(server.check)
    assert server.log.read_text() == "no disk\n"
