"""Users' ids as file names."""

import hashlib
import re


def safe_file_name(text: str) -> str:
    """A name of its own for any id, with nothing in it that a path could take for more."""
    plain = re.sub(r"[^a-z0-9_-]", "_", text, flags=re.IGNORECASE | re.ASCII)[:60]
    if plain == text and re.match(
        r"(?!(con|prn|aux|nul|com\d|lpt\d)$)[a-z0-9]", text, re.IGNORECASE
    ):
        return text
    return f"{plain.strip('_-') or 'event'}.{hashlib.sha256(text.encode()).hexdigest()[:10]}"
