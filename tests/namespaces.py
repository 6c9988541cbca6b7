"""Network namespaces, in which the libraries of accelerators and of clouds can reach nothing."""

import shutil
import subprocess
from functools import cache


@cache
def without_network():
    """The words that run a command in a namespace of its own; None if there can be none."""
    for words in (["unshare", "-n"], ["unshare", "-rn"]) if shutil.which("unshare") else ():
        if subprocess.run([*words, "true"], capture_output=True, check=False).returncode == 0:
            return words
    return None
