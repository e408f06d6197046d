"""The tables, predictions and summaries that users ask of a result."""
