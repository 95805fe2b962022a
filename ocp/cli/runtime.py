"""JAX's settings for a command. The library itself changes none."""

import gc
import os
import sys
from contextlib import AbstractContextManager, nullcontext


def prepare_jax() -> None:
    """Keep compiled code between runs.

    This goes through the environment, so that the user's own settings win and JAX need not be
    imported.
    """
    if "jax" in sys.modules:
        return
    # Importing JAX and sympy makes a great many lasting objects, which need no collecting.
    gc.set_threshold(200_000)
    from platformdirs import user_cache_path

    folder = user_cache_path("brownian-ocp", appauthor=False) / "jax"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        pass  # Compiling again is only slower.
    else:
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def on_device(device: str | None) -> AbstractContextManager[object]:
    """Put what single solves compile on the first device of this kind."""
    if device is None:
        return nullcontext()
    import jax

    from ocp.solvers.batch import devices_of

    chosen: AbstractContextManager[object] = jax.default_device(devices_of(device)[0])
    return chosen
