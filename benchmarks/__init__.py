"""The benchmarks. Without this file, a package of the same name from a dependency hides them."""
