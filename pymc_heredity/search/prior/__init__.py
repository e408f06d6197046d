"""The model prior in compiled code."""
