"""A hash of the training data, by which a checkpoint or a command knows them again."""

import hashlib

import numpy as np

from gpssm_torch.data.series import Series, blocks_of
from gpssm_torch.model import GPSSM

SIGNATURE_DIGITS = 32
VERSION_1_DIGITS = 16  # format version 1 hashed only the lengths, and so many rows of outputs at either end:
VERSION_1_ROWS = 200


def signature(series: Series) -> str:
    """A hash that recognises the training data later. It covers every value, and reads a block at a time."""
    shape = (series.lengths, series.output_dim, series.input_dim)
    digest = hashlib.sha256(repr(shape).encode())
    for trial in (*series.outputs, *series.inputs):
        for _, block in blocks_of(trial):
            canonical = np.where(np.isnan(block), np.inf, block + 0.0)  # NaN has many bit patterns, and zero has two
            digest.update(canonical.tobytes())
    return digest.hexdigest()[:SIGNATURE_DIGITS]


def is_training_data(model: GPSSM, series: Series) -> bool:
    """Whether the model was trained on this series, which must not have the model's delays applied."""
    stored = model.record.get("data", "")
    if len(stored) == VERSION_1_DIGITS:
        return stored == _version_1_signature(series)
    return stored == signature(series)


def _version_1_signature(series: Series) -> str:
    first_rows = series.outputs[0][:VERSION_1_ROWS]
    last_rows = series.outputs[-1][-VERSION_1_ROWS:]
    ends = np.concatenate([first_rows, last_rows]).astype(float)
    content = np.nan_to_num(ends).tobytes() + repr(series.lengths).encode()
    return hashlib.sha256(content).hexdigest()[:VERSION_1_DIGITS]
