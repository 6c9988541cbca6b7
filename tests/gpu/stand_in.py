"""Builds the stand-in, and starts processes on it, always without a network.

    python -m tests.gpu.stand_in -m irmm_jax check --backend ptx

The first use in an environment installs JAX's CUDA plug-in into a folder of its own there, so that
no other process loads it. That is the plug-in for CUDA 12, unless STAND_IN_CUDA is 13.
"""

import fcntl
import hashlib
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from importlib.metadata import version
from pathlib import Path

from tests.namespaces import without_network

HERE = Path(__file__).parent
CUDA = int(os.environ.get("STAND_IN_CUDA", 12))
_MINOR = {12: 9, 13: 0}[CUDA]
_RELEASE = f"{CUDA}.{_MINOR}"
PLUGIN = Path(sys.prefix, "share", "irmm-stand-in", f"{version('jax')}-cuda{CUDA}")
ASSEMBLER = PLUGIN / {12: "nvidia/cuda_nvcc/bin/ptxas", 13: "nvidia/cu13/bin/ptxas"}[CUDA]
_TOOLS = {12: ["nvidia-cuda-nvcc-cu12"], 13: ["nvidia-cuda-nvcc==13.*", "nvidia-nvvm==13.*"]}[CUDA]

# What XLA must not take to be there. Every other function that the driver lacks just succeeds.
_ANSWERS = {
    r"nvmlErrorString|cudaGetError(String|Name)": '(long)"the stand-in"',
    r"nvml(?!Init).*": "3",
    r"cu(StreamBeginCapture|GraphConditional|Link|Library).*": "801",
}
# XLA's own PTX passes through this assembler unchanged, so that the driver can run it too.
_FALSE_ASSEMBLER = f"""#!/bin/sh
case "$1" in
    --version) echo "Cuda compilation tools, release {_RELEASE}, V{_RELEASE}.86"; exit;;
    --input-as-string) exec "{ASSEMBLER}" "$@";;
esac
source=$1
while [ "$1" != -o ]; do shift || exit 1; done
{{ cat "$source"; printf '\\0'; }} >"$2"
"""
_XLA_FLAGS = (
    "--xla_gpu_autotune_level=0",
    "--xla_gpu_enable_libnvptxcompiler=false",
    "--xla_gpu_enable_libnvjitlink=false",
    "--xla_gpu_enable_command_buffer=FUSION,CUSTOM_CALL",  # graphs without loops or branches
)


def obstacle():
    """Why the stand-in cannot run here, if it cannot."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64") or not shutil.which("gcc"):
        return "the stand-in for a GPU needs Linux on x86-64, and gcc"
    return None if without_network() else "the CUDA plug-in is loaded only in a network namespace"


def run(arguments, **options):
    """Runs Python with these arguments on the stand-in. Capital options are its variables."""
    folder = _built()
    settings = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(str, (folder, PLUGIN, HERE.parents[1]))),
        "PATH": f"{folder}/cuda/bin{os.pathsep}{os.environ['PATH']}",
        "LD_LIBRARY_PATH": str(folder),
        "LD_PRELOAD": str(folder / "libcuda.so.1"),
        "CUDA_ROOT": str(folder / "cuda"),
        "JAX_PLATFORMS": "cuda,cpu",
        "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "0",
        "XLA_FLAGS": " ".join((f"--xla_gpu_cuda_data_dir={folder}/cuda", *_XLA_FLAGS)),
        "TF_CPP_MIN_LOG_LEVEL": "3",
    }
    settings |= {name: str(options.pop(name)) for name in list(options) if name.isupper()}
    line = [*without_network(), sys.executable, *map(str, arguments)]
    with tempfile.TemporaryDirectory() as card:  # where its processes account for their memory
        settings["STAND_IN_CARD"] = card
        return subprocess.run(line, env=settings, text=True, check=False, **options)


@cache
def _built():
    """The folder of the driver, which is built again whenever one of its sources changes."""
    sources = b"".join((HERE / x).read_bytes() for x in ("driver.c", "translate.py", "stand_in.py"))
    folder = PLUGIN / f"driver-{hashlib.sha256(sources + bytes(HERE)).hexdigest()[:12]}"
    PLUGIN.mkdir(parents=True, exist_ok=True)
    with (PLUGIN / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (installed := PLUGIN / "installed").exists():
            wheels = [f"jax-cuda{CUDA}-{x}=={version('jax')}" for x in ("plugin", "pjrt")]
            install = [sys.executable, "-m", "pip", "install", "--quiet", "--upgrade", "--no-deps"]
            subprocess.run([*install, "-t", PLUGIN, *wheels, *_TOOLS], check=True)
            installed.touch()
        if not (folder / "libcuda.so.1").exists():
            _build(folder)
    return folder


def _build(folder):
    shutil.rmtree(folder, ignore_errors=True)
    for part in ("modules", "cuda/bin"):
        (folder / part).mkdir(parents=True)
    (assembler := folder / "cuda/bin/ptxas").write_text(_FALSE_ASSEMBLER)
    assembler.chmod(0o755)
    (folder / "cuda/nvvm").symlink_to(ASSEMBLER.parents[1] / "nvvm")
    for name in ("libcudnn.so.9", f"libcudart.so.{CUDA}", "libnvidia-ml.so.1"):
        (folder / name).symlink_to("libcuda.so.1")
    # JAX looks for a device file before it asks the driver.
    (folder / "sitecustomize.py").write_text(
        "from jax._src import hardware_utils\nhardware_utils._NVIDIA_GPU_DEVICES.append(__file__)\n"
    )
    (stubs := folder / "stubs.c").write_text("\n".join(map(_stub, _names_in_plugin())))
    translate = f"'{sys.executable}' -I -S '{HERE / 'translate.py'}'"
    macros = f'-DFOLDER="{folder}"', f'-DTRANSLATE="{translate}"'
    macros += (f"-DCUDA_VERSION={1000 * CUDA + 10 * _MINOR}",)
    options = ["-w", "-O1", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", "-ldl", "-lpthread"]
    line = ["gcc", *macros, HERE / "driver.c", stubs, *options, "-o", folder / "libcuda.so.1"]
    subprocess.run(line, check=True)


def _names_in_plugin():
    pattern = re.compile(rb"\0((?:cu|cuda|__cuda|nvml)[A-Z]\w+)(?=\0)")
    libraries = PLUGIN.glob("jax*/**/*.so")
    return sorted({name.decode() for x in libraries for name in pattern.findall(x.read_bytes())})


def _stub(name):
    answer = next((x for pattern, x in _ANSWERS.items() if re.fullmatch(pattern, name)), "0")
    return f"__attribute__((weak)) long {name}() {{ return {answer}; }}"


if __name__ == "__main__":
    sys.exit(obstacle() or run(sys.argv[1:]).returncode)
