"""The protocols behind the BM-SC, as octets and values. Nothing here does I/O."""
