"""The paper's loop: one step, its step sizes and its minibatches."""
