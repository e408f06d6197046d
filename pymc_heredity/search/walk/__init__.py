"""The Markov chain over models: its jumps, its memory and its output."""
