"""Options for the programs that the library compiles itself. They change no global setting."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # XLA stops at 256 bits by itself
    "xla_cpu_use_fusion_emitters": False,  # the older emitters compile in half the time
}


@cache
def cpu_options() -> dict[str, Any]:
    """Return the options, or none if this version of XLA does not know them."""
    try:
        jax.jit(lambda: 0).lower().compile(_CPU_OPTIONS)  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError:
        return {}
    return _CPU_OPTIONS


def quick_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` with those options, for a function that only the host calls."""
    compiled = cache(lambda: jax.jit(function, compiler_options=cpu_options(), **options))
    return wraps(function)(lambda *arguments: compiled()(*arguments))
