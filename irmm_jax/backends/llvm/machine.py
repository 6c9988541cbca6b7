"""Compiling for this CPU, and loading the result."""

from functools import cache
from itertools import count
from threading import Lock
from typing import Any, NamedTuple

from ..host import cache as disk
from ..host.progress import stage

_LOCK, _NUMBERS = Lock(), count()


class Processor(NamedTuple):
    """What machine code is made for."""

    triple: str
    name: str
    features: str

    @property
    def vector_bytes(self) -> int:
        """The width of its vectors."""
        features = self.features.split(",")
        return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


@cache
def obstacle() -> str | None:
    """Why machine code cannot be made and run here, if it cannot."""
    try:
        load("define void @entry() { ret void }", host(), optimised=False, keep=False)
    except (ImportError, OSError, RuntimeError) as error:
        return f"llvmlite does not work here: {error}"
    return None


@cache
def host() -> Processor:
    """The CPU of this machine."""
    llvm = _llvm()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # some systems do not tell, and the name then implies them
        features = ""
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


class Code(NamedTuple):
    """A function in memory, which stays there for as long as this is kept."""

    address: int
    library: Any


def load(text: str, processor: Processor, optimised: bool, keep: bool = True) -> Code:
    """The function `entry` of a module. Optimising takes five times as long to compile."""
    llvm, key = _llvm(), _key(text, processor, optimised)
    with _LOCK, stage("compiling"):
        if not keep or (code := disk.read(key)) is None:
            machine = _target_machine(processor, optimised)
            code = machine.emit_object(llvm.parse_assembly(text))
            if keep:
                disk.write(key, code)
        builder = llvm.JITLibraryBuilder().add_object_img(code).add_current_process()
        library = builder.export_symbol("entry").link(_linker(), f"library{next(_NUMBERS)}")
    return Code(library["entry"], library)


def is_on_disk(text: str, processor: Processor) -> bool:
    """Whether optimised code for this module would only have to be read."""
    return disk.read(_key(text, processor, True)) is not None


def _key(text: str, processor: Processor, optimised: bool) -> str:
    """All that the code depends on. The nodes of a cluster may share a folder, but not a CPU."""
    return "\n".join(map(str, (*processor, _llvm().llvm_version_info, optimised, text)))


@cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


@cache
def _target_machine(processor: Processor, optimised: bool) -> Any:
    target = _llvm().Target.from_triple(processor.triple)
    level = 2 if optimised else 0
    return target.create_target_machine(processor.name, processor.features, level, "pic", "small")


@cache
def _linker() -> Any:
    return _llvm().create_lljit_compiler(use_jit_link=True, suppress_errors=True)
