"""The few sizes that arrays are padded to."""


def padded_size(count: int, sizes_per_doubling: int = 4) -> int:
    """The next of a few sizes, so that a book of a new size seldom needs new code."""
    step = max((1 << max(count - 1, 0).bit_length()) // (2 * sizes_per_doubling), 1)
    return max(count + -count % step, 1)
