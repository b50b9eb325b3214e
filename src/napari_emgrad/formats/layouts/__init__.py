"""The tile layouts of other programs.

Each reader has a `NAME`, a `claims(path)` that tells its files, and a `read(files, options)` that
gives a `Layout`. Metadata is only ever parsed.
"""
