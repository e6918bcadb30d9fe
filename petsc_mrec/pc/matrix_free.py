"""Keeping our PC under ``-snes_mf``, where PETSc before 3.26 sets the type ``none`` in its place.

PCSetType looks the new type's constructor up, destroys the old type, and then runs that constructor. We learn of the
call only from the second step, so the constructor of ``none`` has to be wrapped beforehand. It is, for as long as a PC
of ours may be replaced. The wrapper is machine code: for the one PC that SNESSetUp has just destroyed it puts our
context back, and for any other it goes straight to PETSc's constructor, without the interpreter or its lock.

The call stack shows whether the caller is SNESSetUp. Where there is none, the option ``-snes_mf`` stands for that.
"""

import ctypes
from functools import cache
from typing import Any

from ..compat import SNES_MF_REPLACES_PC, PETSc, at_finalize, call, libpetsc, object_id, options_under, variable
from .callers import callers
from .registry import constructor, find_constructor, python_constructor

_replaced = ctypes.c_void_p()
"""The handle of the PC that is to be put back. The wrapper reads it."""
_kept: list[tuple[int, str, Any]] = []
"""Its id, its type's name and its context."""
_guarded: set[int] = set()
"""The identities of the contexts that may be replaced."""


@constructor
def _put_back(handle: int) -> int:
    pointer, _replaced.value = ctypes.c_void_p(handle), None
    if object_id(pointer) != _kept[0][0]:  # that PC was destroyed, and this one has its address
        guard(kept(), False)
        return ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p)(_original())(handle)
    return (
        libpetsc.PetscObjectChangeTypeName(pointer, _kept[0][1].encode())
        or python_constructor()(handle)
        or libpetsc.PCPythonSetType(pointer, f"{__name__}.kept".encode())
    )


def kept() -> Any:
    """The context for PCPythonSetType."""
    return _kept.pop()[2]


@cache
def _original() -> int:
    return find_constructor("none") or 0


@cache
def _wrapper() -> tuple[int, Any]:
    """The address of ``pc == _replaced ? _put_back(pc) : original(pc)``, and the object that owns its memory."""
    from llvmlite import binding, ir

    word, module = ir.IntType(8 * ctypes.sizeof(ctypes.c_void_p)), ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.IntType(32), [word]), "wrapper")
    code, (pc,) = ir.IRBuilder(function.append_basic_block()), function.args
    replaced = code.load(code.inttoptr(word(ctypes.addressof(_replaced)), word.as_pointer()))
    ours = ctypes.cast(_put_back, ctypes.c_void_p).value
    target = code.select(code.icmp_unsigned("==", pc, replaced), word(ours), word(_original()))
    code.ret(code.call(code.inttoptr(target, function.type), [pc]))
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(opt=0, jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
    engine.finalize_object()
    return engine.get_function_address("wrapper"), engine


def guard(context: Any, may_be_replaced: bool) -> None:
    """Say whether SNESSetUp may yet replace this context's PC."""
    _guard(id(context), may_be_replaced and SNES_MF_REPLACES_PC)


def _guard(identity: int, is_wanted: bool) -> None:
    was_wrapped = bool(_guarded)
    (_guarded.add if is_wanted else _guarded.discard)(identity)
    if bool(_guarded) != was_wrapped and variable("PCList"):  # or else PETSc is ending
        call("PCRegister", b"none", ctypes.c_void_p(_wrapper()[0] if _guarded else _original()))


def is_asked_for(pc: PETSc.PC) -> bool:
    """Whether the options database has ``-snes_mf`` for a SNES that this PC may belong to."""
    value = options_under(pc.getOptionsPrefix() or "").get("snes_mf")
    return value is not None and value.lower() not in ("0", "false", "no", "off") and pc.getTabLevel() > 0


def is_dropped(pc: PETSc.PC, context: Any, is_expected: bool) -> bool:
    """As a context is destroyed. Returns whether it is about to be put back.

    Without a call stack, that is so if it `is_expected`: under ``-snes_mf``, before the first set-up.
    """
    if id(context) not in _guarded:
        return False
    stack = callers()
    if found := stack[:2] == ["PCSetType", "SNESSetUp"] if stack else is_expected:
        if _kept:
            guard(kept(), False)
        _replaced.value, _kept[:] = pc.handle, [(object_id(pc), pc.getType(), context)]
    guard(context, found)
    return found


@at_finalize
def _unwrap() -> None:
    """The host may go on after the interpreter has ended, and the wrapper with it."""
    for identity in list(_guarded):
        _guard(identity, False)
