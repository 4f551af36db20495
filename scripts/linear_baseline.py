"""The linear state-space baseline: N4SID from the `nfoursid` package, with a Kalman filter for forecasts."""

import numpy as np
import pandas as pd
from nfoursid.nfoursid import NFourSID

MOST_ROWS = 5000  # the package's memory grows with the square of the rows


class LinearModel:
    """For one output (T, 1), and inputs (T, U) or None."""

    def __init__(self, y: np.ndarray, u: np.ndarray | None, order: int, block_rows: int = 10) -> None:
        y, u = y[:MOST_ROWS], None if u is None else u[:MOST_ROWS]
        self.y_mean, self.u_mean = y.mean(0), 0.0 if u is None else u.mean(0)
        frame = pd.DataFrame(np.c_[y - self.y_mean, self._inputs(u, len(y))]).rename(columns=str)
        method = NFourSID(frame, ["0"], list(frame.columns[1:]) or None, num_block_rows=block_rows)
        method.subspace_identification()
        self.system, self.noise = method.system_identification(rank=order)

    def _inputs(self, u: np.ndarray | None, rows: int) -> np.ndarray:
        return np.zeros((rows, 0)) if u is None else u - self.u_mean

    def predict(self, y: np.ndarray, u: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation (T, 1) of each row given the earlier ones. Rows of NaN are forecast."""
        a, b, c, d = self.system.a, self.system.b, self.system.c, self.system.d
        r, s, q = self.noise[0, 0], self.noise[1:, :1], self.noise[1:, 1:]
        x, p, means, variances = np.zeros(len(a)), 10 * np.eye(len(a)) * max(1.0, np.trace(q) * 100), [], []
        for value, control in zip(y - self.y_mean, self._inputs(u, len(y)), strict=True):
            means.append(c @ x + (d @ control if len(control) else 0))
            variances.append((c @ p @ c.T)[0] + r)
            gain = (a @ p @ c.T + s) / variances[-1] * ~np.isnan(value)
            x = a @ x + (b @ control if len(control) else 0) + gain @ np.nan_to_num(value - means[-1])
            p = a @ p @ a.T + q - gain @ gain.T * variances[-1]
        return np.array(means) + self.y_mean, np.sqrt(np.abs(variances))
