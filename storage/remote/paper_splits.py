"""The splits of the Matformer paper, which follow ALIGNN's."""

import random
from collections.abc import Sequence

SEED = 123


def paper_split(labelled: Sequence[bool], shares: tuple[int, int, int]) -> list[str | None]:
    """Each row's side, in file order; None for a row with no label or left over by rounding."""
    rows = [row for row, has_label in enumerate(labelled) if has_label]
    random.Random(SEED).shuffle(rows)  # NumPy's generator would give another order
    n_train, n_val, n_test = (len(rows) * share // sum(shares) for share in shares)
    test_start = len(rows) - n_test
    sides = {
        "train": rows[:n_train],
        "val": rows[test_start - n_val : test_start],
        "test": rows[test_start:],
    }
    side_of = {row: side for side, members in sides.items() for row in members}
    return [side_of.get(row) for row in range(len(labelled))]
