"""Each family's collapsed likelihood: its scorer, and the draws of what it integrates out."""
