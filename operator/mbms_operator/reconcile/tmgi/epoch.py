"""Epochs. The BM-SC may hand out an identifier again at once, so an identifier alone names nothing.

Grants, requests and epochs take their numbers from one rising sequence, which starts from the clock.
A grant below the epoch was lost to a restart, and of two claims on one identifier the higher one stands.
"""

_LARGEST = 2**53  # JSON carries no larger integer exactly.


class Epoch:
    def __init__(self, stored: int | None, wall: float) -> None:
        self._last = int(wall * 1000)
        self.start = stored or self._last
        self.saw(self.start)

    def saw(self, serial: int) -> None:
        """Stay above every stored number, whatever this pod's clock says."""
        if serial < _LARGEST:
            self._last = max(self._last, serial)

    def next_serial(self) -> int:
        self._last += 1
        return self._last

    def advance(self, oldest_survivor: int | None = None) -> None:
        """Void all grants, or those before one that has survived. Every release keeps what lies above the start."""
        self.start = self.next_serial() if oldest_survivor is None else max(self.start, oldest_survivor - 1)

    def includes(self, grant_number: int) -> bool:
        return self.start < grant_number < _LARGEST
