"""The tile layouts of other programs.

Each reader has a `NAME`, a `claims(path)` that tells its files, and a `read(files, options)` that
gives a `Layout`; those that estimate a grid's overlap also take what they have `learnt` so far.
Metadata is only ever parsed.
"""
