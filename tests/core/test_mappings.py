import sys

import jax
import numpy as np
import pytest

from jaxrel.core import compilation, mappings


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux reports its mappings")
def test_the_share_is_read_from_the_system():
    assert 0 < mappings.share_of_mappings_used() < 1


@pytest.mark.parametrize(("share", "traced", "emptied"), [(0.9, False, 1), (0.5, False, 0), (0.9, True, 0)])
def test_a_plain_call_near_the_limit_empties_the_caches(share, traced, emptied, monkeypatch):
    calls = []
    monkeypatch.setattr(compilation, "_MAY_HAVE_COMPILED", 0.0)
    monkeypatch.setattr(mappings, "share_of_mappings_used", lambda: share)
    monkeypatch.setattr(jax, "clear_caches", lambda: calls.append(share))
    double = compilation.compiled()(lambda x: 2 * x)
    assert (jax.jit(double) if traced else double)(np.float64(3)) == 6
    assert len(calls) == emptied
