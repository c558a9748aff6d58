"""The compiler for inline functions, which spends no time on machine code for them.

numba turns every function that it compiles into machine code. That of an inline function is never
run, because each kernel takes its own copy of the function from LLVM's intermediate form. A kernel
has over a hundred inline functions, so leaving their machine code out saves about a tenth of the
time of a first run. The machine code of the kernel stays the same.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core.compiler import Compiler


def _omit_machine_code(library: Any) -> None:
    """Make one of numba's code libraries skip its functions when it generates machine code.

    LLVM generates nothing for a function whose linkage says that it is available elsewhere. The
    true linkage is restored afterwards, so that kernels can still copy the function.
    """
    generate_machine_code = library._finalize_specific
    defined_functions = library.get_defined_functions

    def generate_only_data() -> None:
        linkages = [(function, function.linkage) for function in defined_functions()]
        for function, _ in linkages:
            function.linkage = "available_externally"
        generate_machine_code()
        for function, linkage in linkages:
            function.linkage = linkage

    library._finalize_specific = generate_only_data


class InlineCompiler(Compiler):
    """numba's usual compiler, for a function that only other compiled code may call.

    It relies on a private name of numba. If a later version lacks that name, it compiles as usual.
    """

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        """Compile a Python function, and return numba's result."""
        with suppress(AttributeError):
            library = self.state.targetctx.codegen().create_library(function.__qualname__)
            _omit_machine_code(library)
            self.state.library = library
        return super().compile_extra(function)
