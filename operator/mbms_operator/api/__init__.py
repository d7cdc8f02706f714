"""The kinds as pydantic models: the one source of CRDs, validation and reference docs."""
