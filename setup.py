"""Maps the three source folders into the `pgbaton` package and compiles the hot modules.

A module is compiled when a .pxd file lies beside it. Compiled modules link to each other, so
either all of them are compiled or none is.
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError, ExecError, PlatformError

FOLDERS = ("actors", "admin", "protocol")
CYTHON_VIEW = Path("build/cython/view")
CYTHON_OUTPUT = Path("build/cython/c")
# With nonecheck a mistake raises, as it would uncompiled, instead of crashing the process.
DIRECTIVES = {"language_level": 3, "annotation_typing": False, "nonecheck": True}
# Half the build time of Python's own -O3 -g; warnings about generated code help nobody.
C_FLAGS = ["-O2", "-g0", "-w"]


def files(pattern: str) -> list[Path]:
    return sorted(path for folder in FOLDERS for path in Path(folder).rglob(pattern))


def extensions() -> list[Extension]:
    if os.environ.get("PGBATON_NO_COMPILE", "") not in ("", "0"):
        return []
    return [
        Extension(".".join(("pgbaton", *pxd.with_suffix("").parts)), [str(pxd.with_suffix(".py"))])
        for pxd in files("*.pxd")
        if not pxd.read_text().startswith("# inline only")
    ]


def lay_out_view() -> None:
    """Copies the sources to where their import names say they are, which Cython relies on."""
    shutil.rmtree(CYTHON_VIEW, ignore_errors=True)
    for source in files("*.py") + files("*.pxd"):
        copy = CYTHON_VIEW / "pgbaton" / source
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(source, copy)
    (CYTHON_VIEW / "pgbaton" / "__init__.py").touch()


class BuildIfPossible(build_ext):
    def run(self) -> None:
        if self.inplace:
            # What is still wanted is copied back; the rest would shadow its source.
            for library in files("*.so"):
                library.unlink()
        super().run()

    def build_extensions(self) -> None:
        if not self.compiler_works():
            print("No C compiler or Python headers: pgbaton will run uncompiled.", file=sys.stderr)
            self.extensions = []
            for leftover in Path(self.build_lib).rglob("*.so"):
                leftover.unlink()
            return
        self.translate_to_c()
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()

    def compiler_works(self) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            probe = Path(folder, "probe.c")
            probe.write_text("#include <Python.h>\n")
            try:
                self.compiler.compile([str(probe)], output_dir=folder)
            except (CCompilerError, ExecError, PlatformError, OSError):
                return False
        return True

    def translate_to_c(self) -> None:
        from Cython.Build import cythonize

        lay_out_view()
        translated = cythonize(
            [
                Extension(extension.name, [str(CYTHON_VIEW / "pgbaton" / extension.sources[0])])
                for extension in self.extensions
            ],
            build_dir=str(CYTHON_OUTPUT),
            include_path=[str(CYTHON_VIEW)],
            compiler_directives=DIRECTIVES,
        )
        c_sources = {extension.name: extension.sources for extension in translated}
        for extension in self.extensions:
            extension.sources = c_sources[extension.name]
            extension.extra_compile_args = C_FLAGS


setup(
    package_dir={f"pgbaton.{folder}": folder for folder in FOLDERS},
    packages=[f"pgbaton.{folder}" for folder in FOLDERS]
    + [f"pgbaton.{folder}.{name}" for folder in FOLDERS for name in find_packages(folder)],
    package_data={"": ["*", "**/*"]},
    exclude_package_data={"": ["*.so", "*.pyc"]},
    include_package_data=False,
    ext_modules=extensions(),
    cmdclass={"build_ext": BuildIfPossible},
)
