"""A hook for the Hatch build backend that compiles the eBPF program, so users need no compiler."""

import os
import subprocess
import sys
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCE = Path("lsrd/dataplane/ebpf/forward.c")
OBJECT = SOURCE.with_suffix(".o")


class CompileProgram(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        headers = files("ziglang") / "lib/libc/include"
        self._scratch = TemporaryDirectory()
        scratch = self._scratch.name
        target = Path(self.root, OBJECT) if version == "editable" else Path(scratch, OBJECT.name)
        subprocess.run(
            [
                *(sys.executable, "-m", "ziglang", "cc", "-target", "bpfel-freestanding"),
                *("-mcpu=v3", "-O2", "-g", "-fdebug-compilation-dir=.", "-Wall", "-Werror"),
                # Any architecture's asm/ will do: the program takes only sized integers from it.
                *(f"-I{headers / each}" for each in ("any-linux-any", "x86-linux-any")),
                f"-fdebug-prefix-map={headers}=",
                *("-c", SOURCE, "-o", target),
            ],
            cwd=self.root,
            env=os.environ | {"ZIG_GLOBAL_CACHE_DIR": scratch, "ZIG_LOCAL_CACHE_DIR": scratch},
            check=True,
        )
        if version != "editable":
            build_data["force_include"][str(target)] = OBJECT.as_posix()

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
