"""Simulators compiled to machine code through LLVM."""
