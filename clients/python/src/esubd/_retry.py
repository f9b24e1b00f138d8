"""Whether, when and where a failed request is sent again."""

import random
from dataclasses import dataclass

FIRST_PAUSE = 0.1
LONGEST_PAUSE = 5.0


def backoff(rounds: int) -> float:
    """Jittered, so that a fleet does not come back all at once."""
    return min(FIRST_PAUSE * 2.0 ** min(rounds, 16), LONGEST_PAUSE) * random.uniform(0.5, 1)


@dataclass
class Retry:
    """The attempts of one request."""

    addresses: int
    repeatable: bool
    #: Seconds from the first failure to giving up.
    patience: float
    #: The end of a wait. Once a server has had the request, an outage is sat out until then.
    deadline: float | None = None
    failures: int = 0
    #: Whether the outage has been logged.
    is_reported: bool = False
    _give_up: float = 0.0

    def pause(self, now: float, *, sent: bool) -> float | None:
        """Seconds until the attempt at the next address, or None to give up."""
        if sent and not self.repeatable:
            return None
        if self.failures == 0:
            self._give_up = now + self.patience
        if self.deadline is not None:
            self._give_up = self.deadline if sent else min(self._give_up, self.deadline)
        self.failures += 1
        rounds, untried = divmod(self.failures, self.addresses)
        # Every address gets one attempt, however late it is.
        if rounds > 0 and now >= self._give_up:
            return None
        return 0.0 if untried else min(backoff(rounds - 1), self._give_up - now)
