"""Kernels that other kernels call, compiled only as far as linking needs.

Numba would give each a wrapper for Python, optimise it and make machine code, and then do that
again in every caller above it. That was most of the time of compiling.
"""

from functools import cache
from typing import Any

from numba import types
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, signature
from numba.extending import lower_builtin


class _Unfinished(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """The outermost kernel does that."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


def as_callee(dispatcher: Any) -> types.Function:
    """Numba's type for calls of a dispatcher's function."""
    function = dispatcher.py_func
    typing, target = cpu_target.typing_context, cpu_target.target_context

    @cache
    def compiled(arguments: tuple[types.Type, ...]) -> Any:
        flags = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.error_model, flags.nrt = "numpy", dispatcher.targetoptions["_nrt"]
        library = _Unfinished(target.codegen(), function.__qualname__)
        return compiler.compile_extra(typing, target, function, arguments, None, flags, {}, library)

    class Call(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[types.Type, ...], keywords: dict[str, Any]) -> Any:
            parameters, given = dispatcher.fold_argument_types(arguments, keywords)
            plain = tuple(map(types.unliteral, given))  # or each constant would compile again
            result = compiled(plain).signature.return_type
            return signature(result, *plain).replace(pysig=parameters)

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, called: Any, values: Any) -> Any:
        callee = compiled(called.args)
        context.add_linking_libs([callee.library])
        return context.call_internal(builder, callee.fndesc, called, values)

    return types.Function(Call)
