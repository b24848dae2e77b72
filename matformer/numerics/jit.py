"""One way to compile every kernel: cached on disk, and free of the GIL so that threads scale."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., object])


@cache
def _sources_digest() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    compiled = (text for text in sources if b"\n@kernel" in text or b"\n@intrinsic" in text)
    return hashlib.sha256(b"".join(compiled)).hexdigest()


class _Cache(FunctionCache):
    """Numba watches only a kernel's own file, and would keep old code for the kernels it calls."""

    def _index_key(self, *arguments: Any) -> Any:
        return super()._index_key(*arguments), _sources_digest()

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):  # a full disk costs the next start its speed, and nothing more
            super().save_overload(*arguments)


def kernel(function: Function) -> Function:
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError):  # nowhere to write, as in a read-only container
        compiled._cache = _Cache(function)
    return cast(Function, compiled)
