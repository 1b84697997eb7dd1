"""Bytes, archives, atomic writes, and the files that hold arrays."""
