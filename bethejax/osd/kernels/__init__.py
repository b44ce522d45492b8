"""The inner loops of a search in LLVM. Each gives what its definition in JAX gives."""
