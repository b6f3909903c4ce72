"""Names that numba does not promise to keep. If one goes, the kernels would only get slower."""

import inspect
from types import SimpleNamespace

import numba
from numba.core import caching, compiler, event

from torch_ekf.cpu import pipeline


def test_a_dispatcher_keeps_its_cache_where_ours_is_put():
    assert isinstance(numba.njit(lambda: 0)._cache, caching.NullCache)


def test_the_cache_has_the_methods_that_ours_overrides():
    for name in "_index_key", "load_overload", "save_overload":
        assert len(inspect.signature(getattr(caching.FunctionCache, name)).parameters) == 3
    assert callable(caching.FunctionCache.flush)


def test_the_passes_that_are_left_out_still_have_those_names():
    state = SimpleNamespace(func_ir=None, flags=compiler.Flags())
    state.flags.enable_ssa = True
    passes = compiler.DefaultPassBuilder.define_nopython_pipeline(state).passes
    assert {kind.__name__ for kind, _ in passes} >= pipeline._UNUSED


def test_reference_counting_can_be_turned_off_and_compiling_is_announced():
    with event.install_recorder("numba:compile") as recorder:
        identity = numba.njit(_nrt=False, no_cfunc_wrapper=True)(lambda x: x)
        assert identity(1) == 1
    assert recorder.buffer[0][1].data["dispatcher"] is identity
    assert not identity.overloads[identity.signatures[0]].target_context.enable_nrt
