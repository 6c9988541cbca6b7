import subprocess
import sys
from pathlib import Path

import pytest

from tests.namespaces import without_network


@pytest.mark.slow
def test_a_scan_to_an_s3_server_is_killed_resumed_loaded_and_replaced():
    if not (words := without_network()):
        pytest.skip("a cloud's client is loaded only in a network namespace, and there is none")
    line = [*words, sys.executable, Path(__file__).with_name("in_a_bucket.py")]
    done = subprocess.run(line, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-4000:]
