"""What each driver asks of the native engine, in JAX. Importing these loads no LLVM."""
