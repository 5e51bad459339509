"""A thin typed layer over LLVM: values, functions, mathematics and the just-in-time compiler."""
