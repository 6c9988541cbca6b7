"""Compiles a PTX module into a library for `driver.c`, and prints that library's path.

Each instruction becomes one statement of C. Only the standard library is imported, because the
driver starts this program for every module. If STAND_IN_PTXAS names NVIDIA's assembler, the
package's kernels must also pass that, and get the stack frame that it reports.
"""

import hashlib
import os
import re
import subprocess
import sys
from pathlib import Path

TYPES = {"pred": "uint8_t", "f32": "float", "f64": "double"} | {
    f"{kind}{bits}": f"{'' if kind == 's' else 'u'}int{bits}_t"
    for kind in "bus"
    for bits in (8, 16, 32, 64)
}
HEADER = """
#include <math.h>
#include <stdint.h>
typedef uint32_t u32;
typedef uint64_t u64;
typedef union { u64 bits; double f64; float f32; } Register;
typedef struct { void *run; const char *name; int parameters, synchronises, frame; } Kernel;
extern char shared_memory[];
extern void barrier(void), warp_barrier(void), count_instruction(void), *checked(u64, int, int);
extern u32 shuffle(u32, int);
"""
ARRAY = re.compile(
    r"(?:\.(?:visible|weak|extern) )?\.(global|const|shared|local) \.align \d+ \.(\w+)\s+([\w$]+)"
    r"(?:\[(\d*)\])?(?: = ([^;]*))?"
)
FUNCTION = re.compile(
    r"\.(entry|func)\s+(?:\(([^)]*)\)\s*)?([\w$]+)\s*\(([^)]*)\)[^{;]*\{(.*?)\n\}", re.DOTALL
)
INDICES = {
    f"%{name}.{axis}": f"indices[{3 * i + j}]"
    for i, name in enumerate(("tid", "ntid", "ctaid", "nctaid"))
    for j, axis in enumerate("xyz")
}
COMPARISONS = dict(eq="==", ne="!=", lt="<", le="<=", gt=">", ge=">=")
COMPARISONS |= dict(lo="<", ls="<=", hi=">", hs=">=")
COUNTED = ("fma", "mul", "add", "sub", "setp")  # the float instructions
ROUNDINGS = dict(rni="rint", rzi="trunc", rmi="floor", rpi="ceil")
# {0}, {1} and {2} are the operands, and {f} is the suffix of C's functions for this type.
FORMULAS = {
    **{op: f"{{0}} {x} {{1}}" for op, x in zip(("add", "sub", "mul", "div"), "+-*/", strict=True)},
    **{op: f"{{0}} {x} {{1}}" for op, x in zip(("rem", "xor", "and", "or"), "%^&|", strict=True)},
    "mov": "{0}",
    "neg": "-{0}",
    "not": "~{0}",
    "abs": "{0} < 0 ? -{0} : {0}",
    "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}",
    "popc": "__builtin_popcountll({0})",
}
REAL_FORMULAS = {
    **dict.fromkeys(("fma", "mad"), "fma{f}({0}, {1}, {2})"),
    "abs": "fabs{f}({0})",
    "min": "fmin{f}({0}, {1})",
    "max": "fmax{f}({0}, {1})",
    "rcp": "1 / {0}",
    "sqrt": "sqrt{f}({0})",
    "rsqrt": "1 / sqrt{f}({0})",
    "ex2": "exp2{f}({0})",
    "lg2": "log2{f}({0})",
    "copysign": "copysign{f}({1}, {0})",
}


def width(kind):
    return 8 if kind == "pred" else int(kind[1:])


def identifier(name):
    return re.sub(r"\W", "_", name)


def split_operands(text):
    return [x.strip() for x in re.findall(r"\{[^}]*\}|\[[^\]]*\]|[^,\s][^,]*", text)]


class Module:
    """The C source of a module's arrays and kernels."""

    def __init__(self, ptx, frame_bytes, counts=False):
        self.counts = counts
        ptx = re.sub(r"//.*|^\s*\.(loc|file|pragma)\b.*", "", ptx, flags=re.MULTILINE)
        self.addresses, self.shared_bytes, self.lines = {}, 0, [HEADER]
        for match in re.finditer(f"^{ARRAY.pattern};", ptx, re.MULTILINE):
            self.lines.append(self.declare(*match.groups()))
        for kind, returned, name, parameters, body in FUNCTION.findall(ptx):
            count = self.add_function(name, f"{returned},{parameters}", body)
            synchronises = int(bool(re.search(r"\b(bar|barrier|shfl|redux)\.", ptx)))
            fields = f'run_{identifier(name)}, "{name}", {count}, {synchronises}, {frame_bytes}'
            if kind == "entry":
                self.lines.append(f"Kernel kernel_{identifier(name)} = {{{fields}}};")

    def declare(self, space, kind, name, length, values):
        size = int(length or 1) * width(kind) // 8
        if space == "shared":
            self.addresses[name] = str(self.shared_bytes)
            self.shared_bytes += -(-size // 128) * 128
            return ""
        array = f"array_{identifier(name)}"
        self.addresses[name] = f"(u64){array}"
        declaration = f"{TYPES[kind]} {array}[{length or 1}] __attribute__((aligned(256)))"
        if space == "local":
            return f"{declaration};"
        return f"{declaration} = {{{(values or '').strip('{}')}}}; u64 size{array[5:]} = {size};"

    def add_function(self, name, parameters, body):
        """Gives the number of its parameters, among which a returned value comes first."""
        parameters = re.findall(r"([\w$]+)(?:\[\d+\])?\s*(?:,|$)", parameters)
        registers, statements = {"unused"}, []
        for line in re.sub(r"^([\w$]+):", r"\1:;", body, flags=re.MULTILINE).split(";"):
            line = " ".join(line.lstrip("{} \t\n").split())
            if line.endswith(":"):
                statements.append(f"label{identifier(line[:-1])}:;")
            elif array := ARRAY.fullmatch(line):
                statements.append(self.declare(*array.groups()))
            elif line.startswith(".param"):  # an argument of a call
                registers.add(f"{line.split()[-1].partition('[')[0]}[32]")
            elif line and not line.startswith(".reg"):
                instruction = Instruction(line, self.addresses, parameters, registers)
                if self.counts and instruction.is_real and instruction.op in COUNTED:
                    statements.append("count_instruction();")
                statements.append(str(instruction))
        head = f"static void run_{identifier(name)}(void **parameters, const u32 *indices)"
        self.lines.insert(1, f"{head};")
        self.lines += [f"{head} {{ Register {', '.join(sorted(registers))};", *statements, "}"]
        return len(parameters)


class Instruction:
    """One instruction, such as `@%p1 add.rn.f64 %rd3, %rd1, %rd2`. Its `str` is C."""

    def __init__(self, line, addresses, parameters, registers):
        self.addresses, self.parameters, self.registers = addresses, parameters, registers
        self.guard, name, rest = re.fullmatch(r"(?:@(\S+) )?(\S+) ?(.*)", line).groups()
        self.op, *self.modifiers = re.sub(r"::\w+", "", name).split(".")
        self.operands = split_operands(rest)
        self.kinds = [x for x in self.modifiers if x in TYPES]
        self.kind = self.kinds[-1] if self.kinds else "b32"
        self.is_real = self.kind[0] == "f"

    def __str__(self):
        statement = f"{{ {getattr(self, f'do_{self.op}', self.compute)()} }}"
        return f"if ({self.read(self.guard, 'pred')}) {statement}" if self.guard else statement

    def register(self, name):
        self.registers.add(name := f"r{identifier(name)}")
        return name

    def read(self, x, kind):
        if x.startswith("!"):
            return f"!{self.read(x[1:], kind)}"
        if x in self.addresses or x in INDICES:
            return f"({TYPES[kind]}){self.addresses.get(x) or INDICES[x]}"
        if re.fullmatch(r"0[dDfF][0-9a-fA-F]+", x):
            source = f"((Register){{0x{x[2:]}ull}})"
        elif re.match(r"-?\d", x):
            return str(int(x != "0")) if kind == "pred" else f"({TYPES[kind]})({x.rstrip('U')}ull)"
        else:
            source = self.register(x)
        return f"{source}.{kind}" if kind[0] == "f" else f"({TYPES[kind]}){source}.bits"

    def write(self, x, kind, value):
        if x == "_":
            return ""
        field = kind if kind[0] == "f" else "bits"
        return f"{self.register(x)}.{field} = ({TYPES[kind]})({value});"

    def source(self, n, kind=None):
        return self.read(self.operands[n], kind or self.kind)

    def result(self, value, kind=None):
        return self.write(self.operands[0], kind or self.kind, value)

    def pointer(self, operand, count=1):
        """Declares `p`, which points to so many items at an operand such as `[%rd1+8]`."""
        base, _, offset = operand[1:-1].replace(" ", "").partition("+")
        size, offset = count * width(self.kind) // 8, f"({offset or 0})"
        if "param" in self.modifiers:
            is_own = base in self.parameters
            start = f"parameters[{self.parameters.index(base)}]" if is_own else base
            address = f"(char *){start} + {offset}"
        elif "shared" in self.modifiers:
            place = f"(u32)({self.read(base, 'u32')} + {offset})"
            address = f"checked((u64)shared_memory + {place}, {size}, 0)"
        else:
            is_global = int("global" in self.modifiers and base not in self.addresses)
            address = f"checked({self.read(base, 'u64')} + {offset}, {size}, {is_global})"
        return f"{TYPES[self.kind]} *p = (void *)({address});"

    def formula(self, op, operands):
        text = (FORMULAS | REAL_FORMULAS if self.is_real else FORMULAS)[op]
        if "NaN" in self.modifiers:
            text = "isunordered({0}, {1}) ? NAN : " + text
        return text.format(*operands, f="f" * (self.kind == "f32"))

    def compute(self):
        if (self.op, self.kind) == ("not", "pred"):
            return self.result(f"!{self.source(1)}")
        return self.result(self.formula(self.op, map(self.source, range(1, len(self.operands)))))

    def do_bra(self):
        return f"goto label{identifier(self.operands[0])};"

    def do_call(self):
        pattern = r"(?:\((.*?)\),)?\s*([\w$]+),\s*\((.*)\)"
        returned, name, arguments = re.fullmatch(pattern, ",".join(self.operands)).groups()
        arguments = ", ".join(filter(None, (returned, arguments)))
        return f"run_{identifier(name)}((void *[]){{{arguments}}}, indices);"

    def do_ret(self):
        return "return;"

    def do_trap(self):
        return "__builtin_trap();"

    def do_bar(self):
        return "warp_barrier();" if "warp" in self.modifiers else "barrier();"

    def do_fence(self):
        return ""

    do_exit, do_barrier, do_membar, do_griddepcontrol = do_ret, do_bar, do_fence, do_fence

    def do_ld(self):
        targets = split_operands(self.operands[0].strip("{}"))
        loads = (self.write(x, self.kind, f"p[{n}]") for n, x in enumerate(targets))
        return self.pointer(self.operands[1], len(targets)) + "".join(loads)

    def do_st(self):
        values = split_operands(self.operands[1].strip("{}"))
        stores = (f"p[{n}] = {self.read(x, self.kind)};" for n, x in enumerate(values))
        return self.pointer(self.operands[0], len(values)) + "".join(stores)

    def do_atom(self):
        """Threads never run at the same time, so any update is atomic."""
        op = next(x for x in self.modifiers if x in ("cas", "exch", *FORMULAS))
        if op == "cas":
            new = f"old == {self.source(2)} ? {self.source(3)} : old"
        else:
            new = self.source(2) if op == "exch" else self.formula(op, ["old", self.source(2)])
        update = f"{TYPES[self.kind]} old = *p; *p = {new};"
        return self.pointer(self.operands[1]) + update + self.result("old")

    def do_red(self):
        self.operands.insert(0, "_")
        return self.do_atom()

    def do_mov(self):
        """Either side may be a list of narrower registers."""
        targets, values = (split_operands(x.strip("{}")) for x in self.operands)
        if len(targets) == len(values):
            return self.compute()
        bits = width(self.kind) // max(len(targets), len(values))
        if len(values) > 1:
            parts = (f"(u64){self.read(x, f'u{bits}')} << {bits * n}" for n, x in enumerate(values))
            return self.result(" | ".join(parts))
        parts = (self.write(x, f"u{bits}", f"whole >> {bits * n}") for n, x in enumerate(targets))
        return f"u64 whole = {self.source(1)};" + "".join(parts)

    def do_cvt(self):
        value, wanted = self.source(1), self.kinds[0]
        for rounding in ROUNDINGS.keys() & self.modifiers:
            value = f"{ROUNDINGS[rounding]}({value})"
        if not self.is_real or wanted[0] == "f":
            return self.result(value, wanted)
        low = -(2 ** (width(wanted) - 1)) if wanted[0] == "s" else 0
        high, cast = low + 2 ** width(wanted) - 1, f"({TYPES[wanted]})"
        limited = f"x <= {low}. ? {cast}{low}ull : x >= {high}. ? {cast}{high}ull : {cast}x"
        return f"double x = {value};" + self.result(f"x != x ? 0 : {limited}", wanted)

    def do_cvta(self):
        if "shared" not in self.modifiers:
            return self.result(self.source(1))
        sign = "-" if "to" in self.modifiers else "+"
        return self.result(f"{self.source(1)} {sign} (u64)shared_memory")

    def do_setp(self):
        how, x, y = self.modifiers[0], self.source(1), self.source(2)
        unordered = f"isunordered({x}, {y})" if self.is_real else "0"
        if how in ("nan", "num"):
            flag = unordered if how == "nan" else f"!{unordered}"
        else:
            join = f"{unordered} ||" if len(how) == 3 else f"!{unordered} &&"
            flag = f"({join} {x} {COMPARISONS[how[:2]]} {y})"
        if len(self.operands) == 4:
            flag = FORMULAS[self.modifiers[1]].format(flag, self.source(3, "pred"))
        return self.result(flag, "pred")

    def do_selp(self):
        return self.result(f"{self.source(3, 'pred')} ? {self.source(1)} : {self.source(2)}")

    def do_mul(self):
        if self.is_real:
            return self.compute()
        kind = f"{self.kind[0]}{width(self.kind) * (2 if 'wide' in self.modifiers else 1)}"
        wide = "__int128" if self.kind[0] == "s" else "unsigned __int128"
        shift = width(self.kind) if "hi" in self.modifiers else 0
        product = f"(({wide}){self.source(1)} * {self.source(2)} >> {shift})"
        return self.result(
            product + (f" + {self.source(3, kind)}" if self.op == "mad" else ""), kind
        )

    do_mad = do_mul

    def do_shl(self):
        shift = self.source(2, "u32")
        return self.result(f"{shift} >= {width(self.kind)} ? 0 : (u64){self.source(1)} << {shift}")

    def do_shr(self):
        shift = self.source(2, "u32")
        return self.result(f"(__int128){self.source(1)} >> ({shift} > 64 ? 64 : {shift})")

    def pair(self):
        return f"((u64){self.source(2)} << 32 | {self.source(1)})"

    def do_shf(self):
        shift = f"({self.source(3)} & 31)"
        moved = f"<< {shift} >> 32" if "l" in self.modifiers else f">> {shift}"
        return self.result(f"{self.pair()} {moved}")

    def do_prmt(self):
        chosen = (f"{self.pair()} >> 8 * ({self.source(3)} >> {4 * n} & 7)" for n in range(4))
        return self.result(" | ".join(f"({x} & 255) << {8 * n}" for n, x in enumerate(chosen)))

    def do_bfe(self):
        start, length = self.source(2, "u32"), self.source(3, "u32")
        wide = "int64_t" if self.kind[0] == "s" else "u64"
        top = f"({wide})((u64){self.source(1)} << (64 - {start} - {length}))"
        return self.result(f"{top} >> (64 - {length})")

    def do_bfi(self):
        start, length = self.source(3, "u32"), self.source(4, "u32")
        mask = f"(((1ull << {length}) - 1) << {start})"
        return self.result(f"{self.source(2)} & ~{mask} | {self.source(1)} << {start} & {mask}")

    def do_shfl(self):
        sign = dict(down="lane +", up="lane -", bfly="lane ^", idx="")[self.modifiers[1]]
        target, _, flag = self.operands[0].partition("|")
        return (
            "int lane = (indices[0] + indices[1] * indices[3]) % 32;"
            f"int other = {sign} {self.source(2)}, inside = other >= 0 && other < 32;"
            + self.write(target, self.kind, f"shuffle({self.source(1)}, inside ? other : lane)")
            + self.write(flag or "_", "pred", "inside")
        )

    def do_redux(self):
        kind, update = TYPES[self.kind], self.formula(self.modifiers[1], ["all", "x"])
        step = f"{kind} x = shuffle({self.source(1)}, lane); all = {update};"
        loop = f"for (int lane = 1; lane < 32; lane++) {{ {step} }}"
        return f"{kind} all = shuffle({self.source(1)}, 0); {loop}" + self.result("all")


def assembled_frame(source, assembler, card):
    """The bytes of a thread's stack frame, according to NVIDIA's assembler."""
    line = [assembler, "-v", f"-arch={card}", "-o", os.devnull, source]
    report = subprocess.run(line, capture_output=True, text=True, check=True).stderr
    return int(re.search(r"(\d+) bytes stack frame", report)[1])


def library_for(source):
    ptx = source.read_text(errors="replace").replace("\0", "")
    assembler = ".entry entry(" in ptx and os.environ.get("STAND_IN_PTXAS")
    card = assembler and f"sm_{os.environ.get('STAND_IN_MAJOR', 8)}0"
    counts = ".entry entry(" in ptx and "STAND_IN_COUNTS" in os.environ
    library = source.with_name(hashlib.sha256(f"{card}{counts}{ptx}".encode()).hexdigest() + ".so")
    if not library.exists():
        frame = assembled_frame(source, assembler, card) if card else 0
        code = "\n".join(Module(ptx, frame, counts).lines)
        options = [
            "-w",
            "-O0",
            "-fwrapv",
            "-ffp-contract=off",
            "-shared",
            "-fPIC",
            "-Wl,-Bsymbolic",
            "-x",
            "c",
            "-",
            "-lm",
        ]
        draft = source.with_suffix(".so")
        subprocess.run(["gcc", *options, "-o", draft], input=code, text=True, check=True)
        draft.replace(library)
    return library


if __name__ == "__main__":
    print(library_for(Path(sys.argv[1])), end="")
