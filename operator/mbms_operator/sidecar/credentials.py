"""This module follows the files in `--tls-dir`, so that the sidecar takes up a renewed certificate without a restart.

The files are read on a timer and compared by content, which works however they are replaced. The kubelet, for
example, swaps a symbolic link to their folder.
"""

import asyncio
import logging
from collections.abc import Callable
from pathlib import Path

from OpenSSL import SSL

from mbms_operator.diameter.tls import TlsCredentials
from mbms_operator.mb2.userplane.dtls import dtls_context
from mbms_operator.support import clock
from mbms_operator.support.logs import log_setback

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5


class DtlsCredentials:
    """Hold the last usable credentials that were read from a folder."""

    def __init__(self, folder: Path) -> None:
        """Raise ValueError if the folder's credentials cannot be used."""
        self._folder = folder
        self._in_use = self._read()
        self.context = dtls_context(self._in_use)
        self.validity = self._in_use.validity()

    async def follow(self, on_change: Callable[[SSL.Context], None]) -> None:
        """Call `on_change` with each new context, until this is cancelled."""
        last_read = self._in_use
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            try:
                previous_read = last_read
                last_read = await asyncio.to_thread(self._read)
                # The three files are not read at one instant, so only what was read twice is a whole set.
                if last_read == previous_read != self._in_use:
                    self._adopt(last_read)
                    on_change(self.context)
            except ValueError as error:
                log_setback(log, error, "Keeping the earlier credentials in place of those in %s", self._folder)

    def _read(self) -> TlsCredentials:
        return TlsCredentials.from_folder(self._folder, own_optional=True)

    def _adopt(self, credentials: TlsCredentials) -> None:
        """Raise ValueError, and change nothing, if the new credentials would fail where the present ones work."""
        context = dtls_context(credentials)
        validity = credentials.validity()
        now = clock.wall()
        if (fault := validity.fault(now)) and not self.validity.fault(now):
            raise ValueError(fault)
        if self._in_use.certificate and not credentials.certificate:
            raise ValueError("tls.crt is missing or empty")
        self._in_use = credentials
        self.context = context
        self.validity = validity
        log.info("Took up new credentials from %s", self._folder)
