"""Access to the JSON of a certificate, for tests that edit it."""

import json

from bank import DATA

LEVELS = "boxes", "squares", "slices", "slopes"


def pinned(name):
    return json.loads((DATA / "certificates" / f"{name}.json").read_text())


def lemma(content, *rules):
    (found,) = (each for each in content["lemmas"] if each["rule"] in rules)
    return found


def level_lemma(content):
    return lemma(content, *LEVELS)


def without(content, *rules):
    """Take those lemmas out, and number the others anew."""
    kept = [k for k, each in enumerate(content["lemmas"]) if each["rule"] not in rules]
    content["lemmas"] = [content["lemmas"][k] for k in kept]
    for each in content["lemmas"]:
        each["uses"] = [kept.index(k) for k in each["uses"] if k in kept]
    return content
