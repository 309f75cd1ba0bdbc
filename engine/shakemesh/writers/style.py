"""Choices about how a result is presented, and the language of pictures and the report.

The English text is the key to its translation.
"""

import re
import tomllib
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

from shakemesh.core.measures.table import Column, Measure
from shakemesh.impact.thresholds import Threshold
from shakemesh.site.vs30_maps import Vs30Map


@dataclass(frozen=True, kw_only=True)
class Style:
    show: str | None = None
    title: str | None = None
    credit: str | None = None
    excel: bool = False
    language: str = "en"
    thresholds: tuple[Threshold, ...] = ()
    vs30: Vs30Map | None = None  # that the map was made with


LANGUAGES = ("en", "ja")


@dataclass(frozen=True)
class Translator:
    language: str

    def __call__(self, english: str, /, **fields: Any) -> str:
        text = _japanese()["texts"].get(english, english) if self.language == "ja" else english
        return text.format(**fields) if fields else text

    def phrases(self, english: str, whole: bool = False) -> str:
        """For the sentences that a result carries, which have names and numbers in them."""
        if self.language == "ja":
            for pattern, japanese in _japanese()["titles" if whole else "phrases"].items():
                english = re.sub(pattern, japanese, english)
        return english

    def measure_title(self, measure: Measure) -> str:
        return measure.japanese_title if self.language == "ja" else measure.title

    def column_title(self, column: Column) -> str:
        title = self.measure_title(column.measure)
        if column.period_s is None:
            return title
        words = "{title} at {period:g} s, {damping:g} % damping"
        return self(words, title=title, period=column.period_s, damping=column.damping_percent)

    def class_name(self, name: str) -> str:
        return name.replace("-", "弱").replace("+", "強") if self.language == "ja" else name


@cache
def _japanese() -> dict[str, dict[str, str]]:
    return tomllib.loads(resources.files(__package__).joinpath("japanese.toml").read_text("utf-8"))
