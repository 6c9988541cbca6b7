"""Compilation of LLVM IR with llvmlite, and loading of the machine code.

LLVM itself needs half a megabyte of stack to compile or link for an ARM, which a thread may lack.
"""

from functools import cache
from threading import Lock
from types import ModuleType
from typing import Any, NamedTuple

from ..host import cache as disk
from ..host.progress import stage
from ..host.threads import on_deep_stack

_LOCK = Lock()


class Processor(NamedTuple):
    """The target of a compilation."""

    triple: str
    name: str
    features: str

    @property
    def vector_bytes(self) -> int:
        """The width of its vector registers, in bytes."""
        features = self.features.split(",")
        return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


@cache
def obstacle() -> str | None:
    """Return why machine code cannot be compiled and run here, or None if it can."""
    try:
        load("define void @entry() { ret void }", host(), optimised=False, keep=False)
    except (AttributeError, ImportError, OSError, RuntimeError) as error:
        return f"llvmlite does not work here: {error}"
    return None


@cache
def host() -> Processor:
    """Return the CPU of this machine."""
    llvm = _llvm()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # some systems do not tell, and the name then implies them
        features = ""
    triple = llvm.get_process_triple()
    # MCJIT links ELF best, on Windows too. Functions are still called in Windows' way.
    return Processor(triple + "-elf" * ("windows" in triple), llvm.get_host_cpu_name(), features)


class Code(NamedTuple):
    """A loaded function, which stays in memory as long as this object is alive."""

    address: int
    engine: object


@on_deep_stack
def load(text: str, processor: Processor, optimised: bool, keep: bool = True) -> Code:
    """Compile and load the function `entry` of a module. Optimising takes five times as long."""
    llvm, code = _llvm(), emit(text, processor, optimised, keep)
    with _LOCK:
        # MCJIT is the one linker that llvmlite has on every system. Its own manager of memory
        # keeps the constants within reach of the code.
        empty = llvm.parse_assembly("")
        empty.triple = processor.triple
        engine = llvm.create_mcjit_compiler(empty, _target_machine(processor, False), use_lmm=True)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        if not (address := engine.get_function_address("entry")):
            raise RuntimeError("the linker did not find the compiled function")
    return Code(address, engine)


@on_deep_stack
def emit(text: str, processor: Processor, optimised: bool, keep: bool = True) -> bytes:
    """Compile a module to an object file, or to PTX for a GPU. With `keep`, use the disk cache."""
    key = _key(text, processor, optimised)
    with _LOCK, stage("compiling"):
        if not keep or (code := disk.read(key)) is None:
            machine, module = _target_machine(processor, optimised), _llvm().parse_assembly(text)
            module.triple = processor.triple
            is_gpu = processor.triple.startswith("nvptx")
            code = machine.emit_assembly(module).encode() if is_gpu else machine.emit_object(module)
            if keep:
                disk.write(key, code)
    return code


def is_on_disk(text: str, processor: Processor) -> bool:
    """Return whether the disk cache holds optimised code for this module."""
    return disk.read(_key(text, processor, True)) is not None


def _key(text: str, processor: Processor, optimised: bool) -> str:
    """Return the cache key. It names the CPU, since a cluster's nodes may share a directory."""
    return "\n".join(map(str, (*processor, _llvm().llvm_version_info, optimised, text)))


@cache
def _llvm() -> ModuleType:
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm


def _target_machine(processor: Processor, optimised: bool) -> Any:
    target = _llvm().Target.from_triple(processor.triple)
    level = 2 if optimised else 0
    return target.create_target_machine(processor.name, processor.features, level, "pic", "small")
