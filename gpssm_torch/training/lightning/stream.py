"""The last thing that a fit does: it leaves the model ready for `update`."""

from gpssm_torch.data.series import Series
from gpssm_torch.model import GPSSM
from gpssm_torch.online import updates


def start_stream(model: GPSSM, series: Series, undelayed: Series, seed: int) -> None:
    """Give the model a stream that continues the training `series`. `undelayed` is the same, before the dead times."""
    updates.begin_stream(model, series, seed)
    updates.remember_inputs(model, undelayed)
    updates.remember_end(model, undelayed)
