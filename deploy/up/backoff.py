"""How long to wait before a part is started again."""

FIRST_DELAY_S, LONGEST_DELAY_S = 1, 30
STEADY_S = 60  # A part that ran for this long has not failed for the same reason as last time.


class Backoff:
    def __init__(self) -> None:
        self._next_s = FIRST_DELAY_S

    def delay_s(self, ran_s: float) -> int:
        delay_s = FIRST_DELAY_S if ran_s >= STEADY_S else self._next_s
        self._next_s = min(2 * delay_s, LONGEST_DELAY_S)
        return delay_s
