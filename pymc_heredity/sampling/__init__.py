"""Running chains and enumerations."""
