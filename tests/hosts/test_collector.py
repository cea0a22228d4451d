"""What a command does to Python's garbage collector."""

import gc
import weakref

from orekit_iod.cli.process import _Freezer


class Loop:
    def __init__(self):
        self.me = self


def test_what_was_imported_is_set_aside_and_later_garbage_is_still_collected():
    gc.callbacks.append(freezer := _Freezer())
    try:
        gc.collect()
        assert len(gc.get_objects()) < gc.get_freeze_count() / 10
        loop = Loop()
        gc.collect()
        watch = weakref.ref(loop)
        del loop
        gc.collect()
        assert watch() is None
    finally:
        gc.callbacks.remove(freezer)
        gc.unfreeze()
