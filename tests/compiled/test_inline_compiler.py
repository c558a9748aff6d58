"""An inline function works inside a kernel, but gets no machine code of its own."""

import numba

from lhmc_cli.compiled import inline_compiler
from lhmc_cli.compiled.cache import inline


def triangular_number(n):
    total = 0
    for i in range(n + 1):
        total += i
    return total


def has_machine_code_after_a_call(callee):
    """Call a function from compiled code, check its result, and look for its own machine code."""
    assert numba.njit(lambda n: callee(n) + 1)(10) == 56
    [compiled] = callee.overloads.values()
    return bool(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def test_only_an_ordinary_function_has_machine_code():
    assert has_machine_code_after_a_call(numba.njit(triangular_number))
    assert not has_machine_code_after_a_call(inline(triangular_number))


def test_it_compiles_as_usual_if_numba_lacks_the_private_name(monkeypatch):
    monkeypatch.setattr(inline_compiler, "_omit_machine_code", lambda library: library.no_such_name)
    assert has_machine_code_after_a_call(inline(triangular_number))
