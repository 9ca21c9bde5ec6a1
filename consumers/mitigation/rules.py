"""What can be put in force against an attack."""

from hashlib import sha256
from typing import Annotated

from msgspec import Meta, Struct

# The journal is read back into commands and arguments, so its text is held to these too.
_Words = Annotated[str, Meta(pattern=r"^[a-z0-9 .:;/{}\[\]<>=!&+-]*\Z")]
_Address = Annotated[str, Meta(pattern=r"^[0-9a-f.:/]+\Z")]


class Route(Struct, frozen=True):
    """In ExaBGP's words. BGP holds one route for each `match`."""

    match: _Words
    action: _Words

    @property
    def key(self) -> str:
        return self.match

    def __str__(self) -> str:
        return f"{self.match} {self.action}"


class Ban(Struct, frozen=True):
    """A call of the notify script."""

    address: _Address
    outgoing: bool
    pps: int
    details: str = ""

    @property
    def key(self) -> str:
        return self.address

    def arguments(self, verb: str) -> list[str]:
        return [self.address, "outgoing" if self.outgoing else "incoming", str(self.pps), verb]

    def __str__(self) -> str:
        return f"ban {self.address}"


Rule = Route | Ban


def rule_id(rule: Rule) -> str:
    """Short enough to type, and the same after a restart."""
    return sha256(rule.key.encode()).hexdigest()[:8]
