"""The handling of the requests that peers send to us.

The only MB2-C request that a GCS AS takes is the GNR (GCS-Notification-Request), by which the BM-SC reports expired
TMGIs and bearer events, and sends its own heartbeat. `Link` has each request answered first, and passes an accepted one
on afterwards, so that the answer does not depend on what the link's owner makes of the notification.
"""

from collections.abc import Callable

from mbms_operator.diameter import base
from mbms_operator.diameter.avp import Fields
from mbms_operator.diameter.connection import Connection
from mbms_operator.diameter.errors import ResultCode
from mbms_operator.diameter.message import Message
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.link.bmsc_tracker import BmscTracker
from mbms_operator.mb2.link.gar_builder import dscp_for
from mbms_operator.mb2.link.peer_entry import PeerEntryOwner
from mbms_operator.mb2.link.rejected_notifications import RejectedNotifications, rejection
from mbms_operator.mb2.link.restart_counter import KnownBmsc
from mbms_operator.mb2.messages import GcsNotificationRequest


class IncomingRequestHandler:
    """Answer each incoming request, and pass on the notifications that come from our BM-SC and are not late."""

    def __init__(
        self,
        link: PeerEntryOwner,
        own_counter: int,
        remote: KnownBmsc,
        tracker: BmscTracker,
        rejected: RejectedNotifications,
        on_notification: Callable[[GcsNotificationRequest], None],
    ) -> None:
        self._link = link
        self._own_counter = own_counter
        self._remote = remote
        self._tracker = tracker
        self._rejected = rejected
        self._on_notification = on_notification

    def answer(self, connection: Connection, request: Message) -> bool:
        """Answer the request, and return whether it was accepted."""
        if refusal := rejection(request, self._link.node, self._remote.host):
            code, cause = refusal
            connection.answer(request, code, {base.ERROR_MESSAGE: cause})
            self._rejected.rejected(request, cause)
            return False
        # 5.6.4: if a GNR carries the BM-SC's Restart-Counter, its answer carries ours.
        has_counter = request.fields.get(avps.RESTART_COUNTER) is not None
        fields = {avps.RESTART_COUNTER: self._own_counter if has_counter else None}
        connection.answer(request, ResultCode.SUCCESS, fields, dscp_for(request.fields, self._link.settings))
        return True

    def deliver(self, fields: Fields) -> None:
        """Pass an accepted notification on, unless we have no BM-SC yet or it comes from before the BM-SC's restart."""
        if self._remote.host and self._tracker.is_current(fields):
            self._on_notification(GcsNotificationRequest.from_fields(fields))
