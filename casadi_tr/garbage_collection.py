"""Pauses Python's garbage collector while a model is walked, or libraries are imported."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_collection() -> Iterator[None]:
    """Each full collection would visit all that is there, and find next to nothing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def importing() -> Iterator[None]:
    """What the imports make stays for good, so it joins the oldest generation without a visit.

    Young garbage joins it too. That happens only if a module was loaded, so it cannot pile up.
    """
    modules = len(sys.modules)
    with without_collection():
        yield
        if len(sys.modules) > modules and not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
