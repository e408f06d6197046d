"""The compiled core: scoring, jumps, enumeration and the table of scored models."""
