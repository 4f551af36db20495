import numba
import numpy as np
import pytest
from scipy import stats

from gpssm_torch.fused.functions import cos_turns, exp, log, normal
from gpssm_torch.fused.lanes import WIDTH, load, store, uniform
from gpssm_torch.runtime import jit


@numba.njit
def elementary(x, out):
    for n in range(0, len(x), WIDTH):
        store(out, (0, n), exp(load(x, n)))
        store(out, (1, n), log(load(x, n)))
        store(out, (2, n), cos_turns(load(x, n)))


@numba.njit
def draws(counter, out):
    for n in range(0, out.shape[1], WIDTH):
        store(out, (0, n), uniform(counter))
        store(out, (1, n), normal(counter))


def run(values):
    x = np.resize(np.asarray(values, float), -(-len(values) // WIDTH) * WIDTH)
    out = np.empty((3, len(x)))
    elementary(x, out)
    return out[:, : len(values)]


def test_exp_is_accurate_over_its_whole_range():
    x = np.linspace(-700, 700, 400_001)
    np.testing.assert_allclose(run(x)[0], np.exp(x), rtol=2e-13)


def test_log_and_cosine_are_accurate():
    x = np.r_[np.geomspace(1e-307, 1e307, 100_001), np.linspace(0.5, 2, 100_001)]
    np.testing.assert_allclose(run(x)[1], np.log(x), rtol=1e-14, atol=1e-15)
    turns = np.linspace(-50, 50, 100_003)
    np.testing.assert_allclose(run(turns)[2], np.cos(2 * np.pi * turns), atol=1e-13)


def test_nan_and_infinity_keep_their_meaning():
    values = run([np.nan, -np.inf, -701, 701, np.inf])
    assert np.isnan(values[:, 0]).all()
    assert values[0, 1:].tolist() == [0, 0, np.inf, np.inf] and values[1, -1] == np.inf


def test_the_loops_are_made_of_vector_instructions():
    run([1.0])
    code = elementary.inspect_llvm(elementary.signatures[0])
    assert f"fmul contract <{WIDTH} x double>" in code
    assert "@exp" not in code and "llvm.exp" not in code


def test_random_numbers_have_their_distributions():
    out = np.empty((2, 160_000))
    draws(np.array([12345], np.uint64), out)
    assert stats.kstest(out[0], "uniform").pvalue > 0.01 and stats.kstest(out[1], "norm").pvalue > 0.01
    for lag in (1, WIDTH):
        assert np.corrcoef(out[1, lag:], out[1, :-lag])[0, 1] == pytest.approx(0, abs=0.01)


def test_a_kernel_runs_where_no_folder_can_cache_it(monkeypatch, caplog):
    def double(values):
        values[0] *= 2

    def no_folder(*_):
        raise RuntimeError("cannot cache function: no locator available")

    monkeypatch.setattr("numba.core.caching.FunctionCache.__init__", no_folder)
    jit.entry(double)(values := np.ones(1))
    assert values[0] == 2 and "NUMBA_CACHE_DIR" in caplog.text
