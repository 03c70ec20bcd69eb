"""Replace the ids that EPANET cannot hold with aliases, which comments at the text's end list.

EPANET allows 31 bytes, and an accented id that fitted in its own code page may be longer in UTF-8.
EPANET also reads past the end of a line that has a quoted id with a space.
"""

import re
from hashlib import blake2s

from twin.hydraulics.inp_file import data_lines, with_data

LONGEST_ID = 31

_WORD = re.compile(r'"[^"]*"|[^ \t]+')
_ALIAS = r"~[0-9a-f]{16}"


def with_aliases(text: str) -> str:
    """Return a network's text with an alias for each id that EPANET cannot hold."""
    originals: dict[str, str] = {}

    def replace(found: re.Match[str]) -> str:
        word = found[0].strip('"')
        if len(word) > LONGEST_ID or (" " not in word and len(word.encode()) <= LONGEST_ID):
            return found[0]
        alias = "~" + blake2s(word.encode(), digest_size=8).hexdigest()
        originals[alias] = word
        return alias

    unusual = (each for each in data_lines(text) if not each[2].isascii() or '"' in each[2])
    text = with_data(text, {index: _WORD.sub(replace, data) for index, _, data in unusual})
    return "\n".join([text, *(f";{alias} is {word}" for alias, word in originals.items())])


def original_ids(text: str) -> dict[str, str]:
    """Map each alias in a text from `with_aliases` to the user's id."""
    return dict(re.findall(rf"^;({_ALIAS}) is (.+)$", text, re.MULTILINE))


def without_aliases(words: str, text: str) -> str:
    """Put the user's ids back into `words`, in place of the aliases that `text` lists."""
    originals = original_ids(text)
    return re.sub(_ALIAS, lambda found: originals.get(found[0], found[0]), words)
