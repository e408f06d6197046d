"""Terms, the graph of parents, heredity and counting."""
