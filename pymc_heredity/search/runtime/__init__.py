"""How the core is compiled and cached, and how it calls code outside itself."""
