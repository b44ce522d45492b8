"""The native engine: a decoder's own JAX methods, compiled by LLVM. See docs/architecture.md."""
