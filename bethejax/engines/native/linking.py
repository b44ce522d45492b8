"""Compile a module for a processor, and make it a target of `jax.ffi`."""

import ctypes
import functools
import hashlib
import os
import re
import threading
from pathlib import Path
from typing import Any, NamedTuple

import jax
import llvmlite.binding as llvm

from bethejax.engines.native.expressions import UntranslatableError
from bethejax.errors import warn
from bethejax.interrupts import CANCELLED

_LOCK = threading.Lock()
_LIBRARIES: dict[str, Any] = {}  # JAX never forgets a target, so we keep their code.


class Processor(NamedTuple):
    triple: str
    name: str
    features: str
    vector_bytes: int


@functools.cache
def this_processor() -> Processor:
    if os.name != "posix" or ctypes.sizeof(ctypes.c_void_p) != 8:
        raise UntranslatableError("kernels need the threads of POSIX, and addresses of 64 bits")
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.check_jit_execution()
    features = llvm.get_host_cpu_features()
    size = 64 if features.get("avx512bw") else 32 if features.get("avx2") else 16
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features.flatten(), size)


@functools.cache
def api_version() -> tuple[int, int]:
    """That of jaxlib's interface. Within a major version, its structures only grow."""
    header = (Path(jax.ffi.include_dir()) / "xla/ffi/api/c_api.h").read_text("utf-8")
    major, minor = map(int, re.findall(r"#define XLA_FFI_API_M\w+OR (\d+)", header))
    if major != 0:
        raise UntranslatableError(f"jaxlib has version {major} of the foreign function interface")
    return major, minor


def machine_code(text: str, processor: Processor) -> bytes:
    """The loops are vectors already, so LLVM only has to tidy them."""
    machine = llvm.Target.from_triple(processor.triple).create_target_machine(
        processor.name, processor.features, opt=2, reloc="pic", codemodel="small"
    )
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = processor.triple, str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_interleaving = False
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    return machine.emit_object(module)


def linked(text: str, processor: Processor, name: str) -> Any:
    """The code in this process's memory, where `["handler"]` gives its address."""
    library = llvm.JITLibraryBuilder().add_object_img(machine_code(text, processor))
    library.add_current_process().import_symbol("cancelled", ctypes.addressof(CANCELLED))
    return library.export_symbol("handler").link(_linker(), name)


class Module(NamedTuple):
    """JAX's cache knows a call by its target's name alone, so the name is a hash of the code."""

    name: str
    text: str
    processor: Processor

    @classmethod
    def of(cls, text: str, processor: Processor) -> "Module":
        digest = hashlib.sha256(repr((text, processor)).encode()).hexdigest()
        return cls(f"bethejax_{digest[:32]}", text, processor)

    def is_registered(self) -> bool:
        """Compile and register it, unless that is done. If LLVM fails, warn."""
        with _LOCK:
            if self.name not in _LIBRARIES:
                try:
                    library = linked(self.text, self.processor, self.name)
                except RuntimeError as error:
                    warn(f"the XLA engine runs, because LLVM failed: {error}")
                    return False
                handler = ctypes.CFUNCTYPE(None)(library["handler"])
                jax.ffi.register_ffi_target(self.name, jax.ffi.pycapsule(handler), platform="cpu")
                _LIBRARIES[self.name] = library
                # A call may still be running while Python exits, and must not lose its code.
                ctypes.pythonapi.Py_IncRef(ctypes.py_object((library, _linker(), CANCELLED)))
        return True


@functools.cache
def _linker() -> Any:
    """JITLink keeps code beside its constants. The older linker aborts if they land 2 GB apart."""
    return llvm.create_lljit_compiler(use_jit_link=True, suppress_errors=True)
