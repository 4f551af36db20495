"""PyTorch's ambient settings neither reach the package's arithmetic, nor are changed by it."""

import threading

import pytest
import torch
from torch.overrides import TorchFunctionMode

import gpssm_torch as gpssm
from gpssm_torch.runtime.ambient import full_precision

HAS_BACKEND_SETTINGS = hasattr(torch.backends, "fp32_precision")
pytestmark = pytest.mark.skipif(not HAS_BACKEND_SETTINGS, reason="needs PyTorch 2.9")
CUDA = torch.backends.cuda.matmul

WAYS = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(CUDA, "allow_tf32", True),
    "one backend": lambda: setattr(CUDA, "fp32_precision", "tf32"),
    "all backends": lambda: setattr(torch.backends, "fp32_precision", "tf32"),
}


@pytest.fixture(autouse=True)
def fresh_settings():
    yield
    torch.set_float32_matmul_precision("highest")
    for backend in (torch.backends, CUDA, torch.backends.mkldnn.matmul):
        backend.fp32_precision = "none"


def settings():
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:  # the newer way was used
        overall = None
    return overall, CUDA.fp32_precision, torch.backends.mkldnn.matmul.fp32_precision


@pytest.mark.parametrize("way", WAYS)
def test_each_way_to_lower_the_precision_is_undone_and_then_restored_after_an_error(way):
    WAYS[way]()
    before = settings()
    with pytest.raises(KeyError), full_precision():
        assert settings() == ("highest", "ieee", "ieee") and not CUDA.allow_tf32
        raise KeyError
    assert settings() == before


def test_an_inherited_setting_stays_inherited():
    WAYS["all backends"]()
    with full_precision():
        pass
    torch.backends.fp32_precision = "ieee"
    assert CUDA.fp32_precision == "ieee"


def test_the_last_thread_to_leave_restores_the_settings():
    WAYS["high"]()
    has_entered = threading.Event()
    may_leave = threading.Event()

    def hold():
        with full_precision():
            has_entered.set()
            may_leave.wait(10)

    thread = threading.Thread(target=hold)
    with full_precision():
        thread.start()
        has_entered.wait(10)
    while_held = CUDA.allow_tf32
    may_leave.set()
    thread.join()
    assert not while_held and CUDA.allow_tf32


class ProductWatch(TorchFunctionMode):
    """Notes for each float32 product whether a GPU would have been allowed to round it."""

    def __init__(self):
        super().__init__()
        self.rounded = set()

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        if function.__name__ in ("matmul", "__matmul__", "addmm", "bmm") and arguments[0].dtype == torch.float32:
            self.rounded.add(CUDA.allow_tf32 or torch.is_autocast_enabled("cpu"))
        return function(*arguments, **keywords or {})


def test_no_verb_rounds_a_product():
    y = gpssm.systems.kink(12).outputs
    model = gpssm.GPSSM(gpssm.Transition(1), gpssm.LinearLikelihood(1, 1), gpssm.ParallelSmoother(2)).float()
    expected = model.log_prob(y)
    WAYS["high"]()
    with torch.autocast("cpu", torch.bfloat16), ProductWatch() as watch:
        assert torch.equal(model.log_prob(y), expected)
        model.smooth(y)
        model.filter(y)
        model.forecast(model.advance(y), 2)
        model.update(y)
        assert torch.is_autocast_enabled("cpu") and CUDA.allow_tf32
    assert watch.rounded == {False}


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true"])
def test_the_trainers_precision_does_not_reach_training(precision):
    y = gpssm.systems.kink(40).outputs
    options = {"state_dim": 1, "smoother": "parallel", "max_steps": 2, "refine": False, "progress": False}
    expected = gpssm.fit(y, **options)
    found = gpssm.fit(y, **options, trainer={"precision": precision})
    torch.testing.assert_close(found.state_dict(), expected.state_dict(), atol=0, rtol=0)
