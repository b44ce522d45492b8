"""The native engine: a decoder's own JAX methods, compiled by LLVM. docs/architecture.md has a map."""
