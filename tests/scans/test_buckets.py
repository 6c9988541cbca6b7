import shutil
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_a_scan_to_an_s3_server_is_killed_resumed_loaded_and_replaced():
    for words in (["unshare", "-n"], ["unshare", "-rn"]) if shutil.which("unshare") else ():
        if subprocess.run([*words, "true"], capture_output=True, check=False).returncode == 0:
            break
    else:
        pytest.skip("a cloud's client is loaded only in a network namespace, and there is none")
    line = [*words, sys.executable, Path(__file__).with_name("in_a_bucket.py")]
    done = subprocess.run(line, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-4000:]
