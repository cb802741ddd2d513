"""Makes LLVM optimise once for each kernel, after all its routines have been linked into it.

By default Numba optimises each function, then each module, and then all of it again in each caller.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary


class _Library(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class RoutineLibrary(_Library):
    """A routine's LLVM code, which is neither optimised nor turned into machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class KernelLibrary(_Library):
    """A kernel's LLVM code with that of all its routines, which is optimised as a whole."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            # LLVM inlines a function into its only caller, but only if no other module can call it.
            if function.linkage.name == "linkonce_odr" and function.name.startswith("_ZN8foreband"):
                function.linkage = "internal"
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)
