"""The kinds of error, the columns that say where one is, and the names of the files."""

KINDS = ("split", "deletion", "merge", "creation", "contact_split", "contact_merge")
FALSE_NEGATIVES, FALSE_POSITIVES, CONTACTS = KINDS[:2], KINDS[2:4], KINDS[4:]
IN_TRUTH = (*FALSE_NEGATIVES, CONTACTS[0])
"""The kinds that lie in a true object. The others lie in a predicted one."""
COLOURS = dict(
    zip(KINDS, ("#0072b2", "#009e73", "#d55e00", "#f0e442", "#56b4e9", "#cc79a7"), strict=True)
)
"""From Okabe and Ito's palette for colour-blind readers."""

POINT = ("z", "y", "x")
BOX = tuple(f"{axis}_{end}" for end in ("start", "stop") for axis in POINT)

FACTS_NAME, DECISIONS_NAME = "critical.json", "decisions.jsonl"
