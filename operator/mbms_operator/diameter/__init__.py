"""The Diameter base protocol (RFC 6733): a codec and a peer without I/O, and a thin asyncio shell."""
