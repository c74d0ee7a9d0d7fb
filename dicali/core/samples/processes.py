"""The few collective operations that the core needs from a distributed run."""

from typing import Any

from numpy.typing import NDArray


class Processes:
    """A single process, for which every collective is trivial."""

    rank = 0
    size = 1

    def sum(self, values: NDArray) -> NDArray:
        """The elementwise sum over ranks, on every rank."""
        return values

    def gather(self, small: Any) -> list[Any]:
        """Every rank's small object, on every rank."""
        return [small]

    def exchange(self, parts: list[NDArray]) -> NDArray:
        """Send ``parts[r]`` to rank r, and return what arrives, joined."""
        return parts[0]


ONE_PROCESS = Processes()
