"""Online learning: each row goes into q(u) at once, and each block of rows is then reviewed.

`updates` is the way in. It hands the rows to `chunks`, which smooths them and has `absorb` add them to q(u). At the end
of a block, `review` looks for a change (`cusum`), and then either steps in θ (`recursive`) or fits again (`refit`).
"""
