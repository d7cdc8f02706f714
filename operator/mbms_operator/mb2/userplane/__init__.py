"""The sending side of MB2-U (TS 29.468 clause 7)."""
