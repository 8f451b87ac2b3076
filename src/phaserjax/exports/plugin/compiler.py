"""Compiles a shared library for any of three systems with Zig, which pip can install."""

import importlib.util
import platform
import struct
import subprocess
import sys
from pathlib import Path

from phaserjax.errors import PhaserError
from phaserjax.exports.printer.operations import COSTLY

TARGETS = ("linux", "macos", "windows")
# Every x86 processor since 2009 has SSE 4, which rounds down in one instruction.
_PROCESSORS = {"x86_64": "x86_64_v2", "aarch64": "baseline"}
_FLAGS = ("-std=c11", "-O2", "-g0", "-fno-math-errno", "-fvisibility=hidden")
_OLDEST_LINUX, _OLDEST_MACOS = "linux-gnu.2.17", "macos.11.0"
# What a library may need of Windows' own. Zig would otherwise build a C runtime, for minutes.
_WINDOWS_IMPORTS = {
    "ucrtbase": [
        *(f"{name}f" for name in (*COSTLY, "ceil", "exp2", "floor", "fmod", "sqrt")),
        *"calloc free memcmp memcpy memmove memset strcmp strlen".split(),
        *"ceil cos exp2 floor ldexp log pow sin".split(),
    ],
    "ntdll": ["__chkstk"],
}
# For a library of several processors: its tag, each one's type and subtype, and their alignment.
_FAT_TAG, _FAT_ALIGNMENT_BITS = 0xCAFEBABE, 14
_MACH_TYPES = {"x86_64": (0x01000007, 3), "aarch64": (0x0100000C, 0)}


def this_system() -> str:
    return {"darwin": "macos", "win32": "windows"}.get(sys.platform, "linux")


def linux_processor() -> str:
    """This machine's if it runs Linux, and otherwise the usual one."""
    is_arm = this_system() == "linux" and platform.machine() in ("aarch64", "arm64")
    return "aarch64" if is_arm else "x86_64"


def check_installed() -> None:
    if importlib.util.find_spec("ziglang") is None:
        raise PhaserError(
            "Building a plug-in needs the compiler Zig. Install it with: pip install ziglang"
        )


def library(source: Path, target: str) -> bytes:
    """Builds it beside its source."""
    if target == "windows":
        return _for_windows(source)
    if target == "macos":
        return _joined({own: _linked(source, own, _OLDEST_MACOS) for own in _MACH_TYPES})
    return _linked(source, linux_processor(), _OLDEST_LINUX)


def _linked(source: Path, processor: str, system: str) -> bytes:
    flags = *_flags(processor, system), "-shared", "-fPIC", "-s"
    _zig(source.parent, "cc", *flags, source.name, "-o", "plugin", "-lm")
    return (source.parent / "plugin").read_bytes()


def _for_windows(source: Path) -> bytes:
    folder, flags = source.parent, _flags("x86_64", "windows-gnu")
    # A sine and a cosine would be merged into a function that Windows lacks.
    flags += "-fno-stack-protector", *(f"-fno-builtin-{f}" for f in ("sin", "sinf", "cos", "cosf"))
    _zig(folder, "cc", *flags, "-c", source.name, "-o", "plugin.obj")
    for name, functions in _WINDOWS_IMPORTS.items():
        (folder / f"{name}.def").write_text("\n".join([f"LIBRARY {name}.dll\nEXPORTS", *functions]))
        _zig(folder, "dlltool", "-m", "i386:x86-64", "-d", f"{name}.def", "-l", f"{name}.lib")
    options = "-dll -noentry -nodefaultlib -lldmingw -alternatename:___chkstk_ms=__chkstk".split()
    libraries = [f"{name}.lib" for name in _WINDOWS_IMPORTS]
    _zig(folder, "lld-link", *options, "-out:plugin.dll", "plugin.obj", *libraries)
    return (folder / "plugin.dll").read_bytes()


def _flags(processor: str, system: str) -> tuple[str, ...]:
    return *_FLAGS, "-target", f"{processor}-{system}", f"-mcpu={_PROCESSORS[processor]}"


def _joined(libraries: dict[str, bytes]) -> bytes:
    """One universal library for macOS."""
    page = 1 << _FAT_ALIGNMENT_BITS
    heading, body = struct.pack(">II", _FAT_TAG, len(libraries)), b""
    for processor, own in libraries.items():
        body += bytes(-len(body) % page)
        place = page + len(body), len(own), _FAT_ALIGNMENT_BITS
        heading += struct.pack(">5I", *_MACH_TYPES[processor], *place)
        body += own
    return heading.ljust(page, b"\0") + body


def _zig(folder: Path, *arguments: str) -> None:
    command = [sys.executable, "-m", "ziglang", *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise PhaserError(
            f"The compiler failed: {done.stderr.strip()[:600]}\nCheck that the disk has room and "
            "that Zig can write its cache; ZIG_GLOBAL_CACHE_DIR names another folder for that."
        )
