"""What a duplicates monitor publishes."""

from typing import Annotated, Literal, get_args

import msgspec
from msgspec import Meta

Relation = Literal["resembles", "contained_in", "contains"]
RELATIONS: tuple[Relation, ...] = get_args(Relation)

_Lower = Annotated[float, Meta(description="The lower bound, at `confidence`.")]
_Upper = Annotated[float, Meta(description="The upper bound, at `confidence`.")]


class DuplicateAlert(msgspec.Struct, tag_field="kind", tag="duplicates", kw_only=True, frozen=True):
    """A page repeats an earlier page, is a part of it, or contains it."""

    schema: Annotated[int, Meta(description="The version of this message's layout.")] = 1
    monitor: Annotated[str, Meta(description="The name of the monitor.")]
    id: Annotated[str, Meta(description="The later page.")]
    match: Annotated[str, Meta(description="The earlier page.")]
    url: Annotated[str | None, Meta(description="The later page's URL, if it has one.")]
    match_url: Annotated[str | None, Meta(description="The earlier page's URL, if it has one.")]
    relation: Annotated[Relation, Meta(description="What `id` is to `match`.")]
    resemblance: Annotated[
        float, Meta(description="The share of the two pages' shingles that both have.")
    ]
    resemblance_lower: _Lower
    resemblance_upper: _Upper
    containment: Annotated[
        float, Meta(description="The share of the smaller page's shingles that the larger has.")
    ]
    containment_lower: _Lower
    containment_upper: _Upper
    confidence: Annotated[
        float, Meta(description="The chance that bounds hold: 0.95, or 1 if the values are exact.")
    ]

    @property
    def key(self) -> str:
        # Ids may hold any character, so only quoting keeps the keys of two pairs apart.
        return f"{self.monitor}/{msgspec.json.encode([self.id, self.match]).decode()}"
