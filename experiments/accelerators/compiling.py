"""One compilation, whose figures are printed as JSON. It must run in a network namespace."""

import json
import sys
import time
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import jax
from jax.experimental import topologies

from .counting import count
from .kernels import assembled
from .programs import program

_TPUS = {"v5e": "v5e:2x2", "v6e": "v6e:2x2", "tpu": "v5e:2x2"}  # the last is through XLA
# A Jacobian takes a thread for each of α, β and κ. But β₀ has no β, and a crossing has two gases.
_PASSES = {"beta0": 2, "crossing_time": 6}


def _targeting(device: jax.Device) -> AbstractContextManager:
    """Tell Pallas the kind of TPU, which it would otherwise ask of the default device."""
    if device.platform != "tpu":
        return nullcontext()
    kind = jax.sharding.AbstractDevice(device.device_kind, device.num_cores, "tpu")
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), (), abstract_device=kind))


def figures(target: str, name: str, jacobian: bool) -> dict:
    """The figures of a program in float64 for the GPU, or in float32 for the TPU."""
    jax.config.update("jax_enable_x64", target not in _TPUS)
    if target not in _TPUS:
        card = Path(__file__).with_name("a100.txtpb").read_text()
        there = topologies.get_topology_desc(platform="cuda", target_config=card, topology="1x1x1")
    else:
        there = topologies.get_topology_desc(_TPUS[target], "tpu")
    size, function = program(
        name, jacobian, target if target == "ptx" else "pallas" if target[0] == "v" else "xla"
    )
    place = jax.sharding.make_single_device_sharding(there.devices[0])
    start = time.perf_counter()
    with _targeting(there.devices[0]):
        like = [jax.ShapeDtypeStruct((size,), float, sharding=place)] * 5
        lowered = jax.jit(function).lower(*like)
    compiled = lowered.compile()
    seconds, memory = time.perf_counter() - start, compiled.memory_analysis()
    output = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(lowered.out_info))
    cost = count(compiled.as_text())
    temporary = memory.temp_size_in_bytes
    result = cost._asdict() | {"output": output, "temporary": temporary, "seconds": seconds}
    if target == "ptx":
        result |= assembled(compiled.as_text(), size * (_PASSES.get(name, 3) if jacobian else 1))
        result["seconds"] += result["assembling"]
    return result


if __name__ == "__main__":
    print(json.dumps(figures(*json.loads(sys.argv[1]))))
