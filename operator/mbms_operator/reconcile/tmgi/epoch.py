"""The epoch, which tells grants from before a BM-SC restart from those after it.

The BM-SC may hand out an identifier again at once, so an identifier alone names nothing. Grants, requests and epochs
therefore take their numbers from one rising sequence, which starts from the clock. A grant below the start of the epoch
was lost to a restart, and of two claims on one identifier the higher one stands.
"""

_LARGEST = 2**53  # JSON carries no larger integer exactly.


class Epoch:
    """The rising sequence of serial numbers, and the number at which the present epoch starts."""

    def __init__(self, stored: int | None, wall: float) -> None:
        self._last = int(wall * 1000)
        self.start = stored or self._last
        self.saw(self.start)

    def saw(self, serial: int) -> None:
        """Note a stored number, so that new numbers stay above it whatever this pod's clock says."""
        if serial < _LARGEST:
            self._last = max(self._last, serial)

    def next_serial(self) -> int:
        self._last += 1
        return self._last

    def advance(self, oldest_survivor: int | None = None) -> None:
        """Void all grants, or only those before the oldest one that has survived.

        Survivors then lie above the start, so an earlier release keeps them too after a rollback.
        """
        self.start = self.next_serial() if oldest_survivor is None else max(self.start, oldest_survivor - 1)

    def includes(self, grant_number: int) -> bool:
        return self.start < grant_number < _LARGEST
