"""The MB2-C link to one BM-SC: its peers, the requests in flight, and what is known about the BM-SC.

Start at `link.Link`, which the runner of each Bmsc owns. The other modules each do one job for it:

- Connections: `peer_entry` keeps one peer connected, `peer_table` chooses among the peers, `path_check` tests whether
  requests get through a peer, and `cert_watcher` reloads the TLS credentials.
- Requests: `gar_builder` makes a GAR's fields, and `pending_request` records a GAR until its answer. `pacing`,
  `congestion_window` and `slow_answers` keep the load within what the BM-SC can take.
- Notifications: `incoming_requests` answers them, and `rejected_notifications` has the refused ones audited.
- The BM-SC: `answer_origin` tells its answers from an agent's, `bmsc_tracker` and `restart_counter` follow its identity
  and restarts, and `bmsc_takeover` changes over to another BM-SC of the realm.

Clause numbers without a document's name are those of 3GPP TS 29.468.
"""

from mbms_operator.mb2.link.link import Link, LinkOwner

__all__ = ["Link", "LinkOwner"]
