"""A numba pipeline for functions that are only ever inlined.

Numba would optimise each one and make machine code of it, and again in each caller's caller. Here
that happens once, in the entry. This overrides private methods: should numba rename them, kernels
compile more slowly, and nothing else changes.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Library(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # Callers keep this copy, and the engine gets no code.
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()


class Unoptimised(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = _Library(codegen, function.__qualname__)
        return super().compile_extra(function)
