"""Asking the Linux kernel to let this process start no program."""

import ctypes
import errno
import platform
import struct
import sys

# For each processor: its audit code, and the numbers of execve and execveat.
_CALLS = {"x86_64": (0xC000003E, 59, 322), "aarch64": (0xC00000B7, 221, 281)}
_LOAD, _JUMP_IF_EQUAL, _RETURN = 0x20, 0x15, 0x06
_ALLOW, _FAIL = 0x7FFF0000, 0x00050000 | errno.EPERM
_SET_SECCOMP, _SET_NO_NEW_PRIVS, _MODE_FILTER = 22, 38, 2


def forbid_programs() -> bool:
    """Make `exec` fail from now on, in case gmsh has a way to it that `geo_script` misses.

    Returns:
        Whether this system offers that.
    """
    if sys.platform != "linux" or platform.machine() not in _CALLS:
        return False
    processor, execve, execveat = _CALLS[platform.machine()]
    # A seccomp filter. Each step has an operation, the steps to skip if true and if false, and
    # a value. The call's number is at offset 0, and the processor's code at offset 4.
    steps = [
        (_LOAD, 0, 0, 4),
        (_JUMP_IF_EQUAL, 0, 3, processor),
        (_LOAD, 0, 0, 0),
        (_JUMP_IF_EQUAL, 2, 0, execve),
        (_JUMP_IF_EQUAL, 1, 0, execveat),
        (_RETURN, 0, 0, _ALLOW),
        (_RETURN, 0, 0, _FAIL),
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    program = ctypes.create_string_buffer(struct.pack("HP", len(steps), ctypes.addressof(code)))
    prctl = ctypes.CDLL(None).prctl
    prctl.argtypes = [ctypes.c_int, *[ctypes.c_ulong] * 4]
    return (
        prctl(_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0
        and prctl(_SET_SECCOMP, _MODE_FILTER, ctypes.addressof(program), 0, 0) == 0
    )
